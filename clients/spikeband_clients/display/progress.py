"""Progress bars and tables for the terminal. Bars go to standard error, and if that is a terminal or a notebook."""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import TypeVar

from rich import box
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn
from rich.table import Table
from rich.text import Text

Item = TypeVar("Item")


def bars() -> Progress:
    console = Console(stderr=True, markup=False, highlight=False)
    columns = (TextColumn("{task.description}", markup=False), BarColumn(24), TaskProgressColumn(), TimeElapsedColumn())
    detail = TextColumn("{task.fields[detail]}", markup=False)
    return Progress(
        *columns,
        detail,
        console=console,
        disable=not (console.is_terminal or console.is_jupyter),
        redirect_stdout=False,
    )


def tracked(items: Iterable[Item], description: str, total: int) -> Iterator[Item]:
    with bars() as progress:
        bar = progress.add_task(description, total=total, detail="")
        for item in items:
            yield item
            progress.advance(bar)


def shown(value: object, digits: int = 2) -> str:
    if value is None or (isinstance(value, float) and not math.isfinite(value)):
        return "–"
    if isinstance(value, list | tuple):
        return ", ".join(shown(each, digits) for each in value)
    return f"{value:,.{digits}f}" if isinstance(value, float) else str(value)


def print_table(title: str, columns: Sequence[str], rows: Iterable[Sequence[object]], digits: int = 2) -> None:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False)
    for index, column in enumerate(columns):
        table.add_column(Text(column), justify="right" if index else "left", overflow="fold")
    for row in rows:
        table.add_row(*(Text(shown(cell, digits)) for cell in row))
    console = Console(markup=False, highlight=False)
    console.width = console.width if console.is_terminal else 160
    console.print(title)
    console.print(table)
