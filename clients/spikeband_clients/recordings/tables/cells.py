"""The rows and numbers of a CSV file, as spreadsheets in any country save them."""

import csv
import io
import re
from collections.abc import Iterable, Sequence
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from spikeband.errors import SpikebandError
from spikeband.settings import text
from spikeband.store import archive

SAMPLE_ROWS = 200
MISSING = {"", "nan", "na", "n/a", "#n/a", "null", "none"}
_TIDY = str.maketrans({"−": "-"} | dict.fromkeys(" \u00a0\u202f\u2009'’\u200b"))
_NUMBER = re.compile(r"[-+]?([.,]?\d[\d.,]*(e[-+]?\d+)?|inf|nan)", re.IGNORECASE)
_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+(?![\de])", re.IGNORECASE) for mark in ".,"}


class Row(NamedTuple):
    line: int
    cells: list[str]


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell.translate(_TIDY)))


def is_text(cell: str) -> bool:
    return cell.casefold() not in MISSING and not is_number(cell)


def read_rows(path: Path) -> list[Row]:
    """The rows that are not empty. The delimiter is the one that cuts the first lines into the cleanest numbers."""
    if path.stat().st_size > archive.TABLE_BYTES // 8:
        raise SpikebandError(f"{path} is over the limit of {archive.TABLE_BYTES // 8:,} bytes for CSV; save it as .npz")
    content = text.decode(path.read_bytes()).rstrip("\x1a")

    def rows(delimiter: str) -> Iterable[Row]:
        reader = csv.reader(io.StringIO(content), delimiter=delimiter, skipinitialspace=delimiter != "\t")
        for cells in reader:
            cells = [cell.strip() for cell in cells]
            if any(cells):
                yield Row(reader.line_num, cells)

    def fit(delimiter: str) -> tuple[int, bool]:
        sample = [row.cells for row in islice(rows(delimiter), SAMPLE_ROWS)]
        # With decimal commas a comma also cuts out numbers, but it leaves the true delimiter inside cells.
        is_cut = sum(len(cells) > 1 and any(map(is_number, cells)) for cells in sample) > len(sample) / 2
        return is_cut, is_cut and delimiter in ";\t|"

    try:
        delimiter = max(",;\t| ", key=fit)
        # One column with decimal commas has a header that commas do not cut.
        first = list(islice(rows(delimiter), SAMPLE_ROWS))
        if len(first) > 1 and all(len(row.cells) <= 2 - is_text(row.cells[0]) for row in first):
            delimiter = ";" if delimiter == "," and is_text(first[0].cells[0]) else delimiter
        return _uncommented(list(rows(delimiter)), content.split("\n", SAMPLE_ROWS))
    except csv.Error as error:
        raise SpikebandError(f"{path} is not a CSV table: {error}") from None


def _uncommented(rows: list[Row], lines: list[str]) -> list[Row]:
    """numpy.savetxt writes a header as a comment, with any separator between its names. Other comments go."""
    data = [row for row in rows if not row.cells[0].startswith(("# ", "% ")) and row.cells[0] not in ("#", "%")]
    if not data or len(data) == len(rows):
        return rows
    for line, _ in reversed([row for row in rows if row.line < min(data[0].line, len(lines))]):
        for between in (",", "\t", ";", None):
            names = [each.strip() for each in lines[line - 1].lstrip("#% ").split(between)]
            if (
                len(names) == len(data[0].cells)
                and all(map(is_text, names))
                and not all(map(is_text, filter(None, data[0].cells)))
            ):
                return [Row(line, names), *data]
    return [
        Row(line, [cells[0].lstrip("#% "), *cells[1:]])
        for line, cells in rows
        if line < data[0].line and len(cells) > 1 and cells[0] not in ("#", "%")
    ] + data


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """The marks that some cell shows to be decimal. 1,234 and 1.234 show nothing."""
    marks = set()
    for cell in cells:
        mark = "," if cell.rfind(",") > cell.rfind(".") else "."
        if mark not in marks and mark in cell and is_number(cell):
            marks |= set() if _GROUPED[mark].fullmatch(cell.translate(_TIDY)) else {mark}
    return marks


def numbers(rows: Sequence[Row], column: int, marks: set[str], where: str) -> np.ndarray:
    """One column, with NaN for a missing value."""
    if "," not in marks:
        try:
            return np.array([row.cells[column] for row in rows], float)
        except ValueError:
            pass
    values = np.empty(len(rows))
    for index, (line, cells) in enumerate(rows):
        try:
            values[index] = _number(cells[column], marks)
        except ValueError as error:
            reason = error if isinstance(error, SpikebandError) else "is not a number"
            raise SpikebandError(f"{where}, line {line}: {cells[column]!r} {reason}") from None
    return values


def _number(cell: str, marks: set[str]) -> float:
    if cell.casefold() in MISSING:
        return np.nan
    cell = cell.translate(_TIDY)
    for mark, other in (",.", ".,"):
        if (grouped := _GROUPED[mark].match(cell)) and cell[grouped.end() : grouped.end() + 1] in ("", other):
            if other in cell or marks == {other}:
                cell = cell.replace(mark, "")
            elif marks != {mark} and (marks or mark == ","):
                raise SpikebandError(
                    "may have a decimal or a thousands mark; save the numbers with decimal points only"
                )
            break
    return float(cell.replace(",", "."))
