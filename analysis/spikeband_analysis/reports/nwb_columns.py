"""Rows with keys of their own, as the columns of an NWB table."""

import math
import re
import sys
from collections.abc import Iterator
from typing import Any

from pynwb.epoch import TimeIntervals

MOST_COLUMNS = 64
_RESERVED = ("id", "name", "description", "columns", "colnames", "tags", "timeseries", "start_time", "stop_time")


def flat(value: Any, key: str = "") -> Iterator[tuple[str, Any]]:
    """Each number or text in it, under the keys and places that lead to it."""
    if isinstance(value, dict | list):
        for name, each in value.items() if isinstance(value, dict) else enumerate(value):
            yield from flat(each, f"{key}_{name}" if key else str(name))
    elif value is not None:
        yield key, value


def as_text(pairs: Iterator[tuple[str, Any]]) -> str:
    return sys.intern("; ".join(f"{key}={value}" if key else str(value) for key, value in pairs))


class Columns:
    def __init__(self) -> None:
        self._columns: dict[str, list[Any]] = {}
        self._rows = 0

    def add_row(self, values: dict[str, Any]) -> None:
        for key, value in flat(values):
            if key in self._columns or len(self._columns) < MOST_COLUMNS:
                column = self._columns.setdefault(key, [])
                column[self._rows :] = [None] * (self._rows - len(column)) + [
                    sys.intern(value) if isinstance(value, str) else value
                ]
        self._rows += 1

    def add_to(self, table: TimeIntervals, about: str) -> None:
        """The table must have all of its rows. A row without a key gets NaN, or empty text."""
        for key, column in self._columns.items():
            column += [None] * (self._rows - len(column))
            if any(isinstance(each, str) for each in column):
                data: list[Any] = ["" if each is None else str(each) for each in column]
            elif all(isinstance(each, bool) for each in column):
                data = column
            else:
                data = [math.nan if each is None else float(each) for each in column]
            name = re.sub(r"\W", "_", key) or "_"
            while name in _RESERVED or name.removesuffix("_index") in table.colnames or hasattr(table, name):
                name += "_"
            table.add_column(name, f"{about} {key}", data=data)
