"""CSV tables: one row a bin, with columns recognised by name or chosen with options."""

import fnmatch
import re
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from spikeband.errors import SpikebandError
from spikeband_clients.recordings.choices import Choices, abridged, select
from spikeband_clients.recordings.recording import Recording
from spikeband_clients.recordings.tables import cells
from spikeband_clients.recordings.tables.cells import Row
from spikeband_clients.recordings.tables.variables import ROLES, Parts, plain

_FINGERS = ("thumb", "index", "mrs", "mrp", "middle", "ring", "small", "x", "y", "z")
_FINGER = rf"(\d*|{'|'.join(_FINGERS)})"
_COLUMNS = ROLES | {
    "features": rf"({ROLES['features']}(ch|chan|channel)?\d*|(ch|chan|channel|elec|electrode|unit|f)\d+)([uμ]v|sbp)?",
    "position": rf"{_FINGER}{ROLES['position']}{_FINGER}|finger\d+(pos|position)?",
    "target": rf"{_FINGER}{ROLES['target']}{_FINGER}",
}
_NEVER_FEATURES = re.compile(r"|unnamed\d*|index|row|id|.*(trial|vel|block|time|target|pos).*")
_CLOCK_OR_DATE = re.compile(r"\d:\d\d|\d[-/.](\d\d?|[A-Za-z]{3,})[-/.]\d")


def _role(name: str) -> str | None:
    return next((role for role, pattern in _COLUMNS.items() if re.fullmatch(pattern, plain(name))), None)


def _place(name: str) -> int | None:
    """The channel or the finger that a column's name gives, if it gives one."""
    if len(numbers := re.findall(r"[0-9]{1,9}", name)) == 1:
        return int(numbers[0])
    finger = re.sub(r"targets?|positions?|pos|finger|hand", "", plain(name))
    return _FINGERS.index(finger) if finger in _FINGERS else None


class CsvFile:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.warnings: list[str] = []
        header, self.rows = _split(cells.read_rows(path), path)
        width = Counter(len(row.cells) for row in self.rows).most_common(1)[0][0]
        if header and any(header[width:]):
            width = len(header)
        self.has_header = bool(header)
        self.names = (header + [""] * width)[:width] if header else [str(column) for column in range(width)]
        if len(self.rows) > 1 and len(self.rows[-1].cells) < min(width, len(self.rows[-2].cells)):
            self.warnings.append(f"{path} is truncated; leaving out its last line, {self.rows.pop().line}")
        named = max((column + 1 for column, name in enumerate(self.names) if name), default=0)
        for line, row in self.rows:
            if len(row) < named - (not header and not self.rows[0].cells[-1]) or any(row[width:]):
                raise SpikebandError(f"{path}, line {line}: {len(row)} cells where the table has {width} columns")
            row += [""] * (width - len(row))
        self.filled = [each for each in range(width) if any(row.cells[each] for row in self.rows)]
        self.marks = cells.decimal_marks(cell for row in self.rows for cell in row.cells)

    def contents(self) -> list[dict[str, Any]]:
        return [{"name": name, "shape": [len(self.rows)]} for name in self.names if name]

    def positions(self, wanted: str | None) -> tuple[str, np.ndarray]:
        if not (columns := self._columns("position", wanted)):
            raise SpikebandError(f"{self.path}: {self._question('position')}")
        return self._read(columns)

    def recording(self, choices: Choices) -> Recording:
        parts = Parts(warnings=self.warnings)
        wanted = {"features": choices.features, "position": None if choices.position_file else choices.position}
        chosen = {role: self._columns(role, wanted.get(role)) for role in _COLUMNS}
        asked = {column for role in wanted if wanted[role] for column in chosen[role]}
        for role in chosen:
            chosen[role] = [column for column in chosen[role] if wanted.get(role) or column not in asked]
        if both := set(chosen["features"]) & set(chosen["position"]):
            raise SpikebandError(f"--features and --position both name the column {self.names[both.pop()]}")
        # A time of day, or a date, is of no use.
        times = [each for each in chosen["time"] if each in self.filled]
        chosen["time"] = [each for each in times if not _CLOCK_OR_DATE.search(self.rows[0].cells[each])][:1]
        rest = [each for each in self.filled if not any(each in columns for columns in chosen.values())]
        rest = [each for each in rest if not _NEVER_FEATURES.fullmatch(plain(self.names[each]))]
        rest = [each for each in rest if not cells.is_text(self.rows[0].cells[each])]
        others = abridged([self.names[each] for each in rest])
        if not chosen["features"] and rest and (chosen["position"] or choices.position_file or not self.has_header):
            chosen["features"] = rest
            parts.warnings.append(f"taking the columns {others} as the features; --features chooses others")
        elif not chosen["features"]:
            parts.problems.append(f"{self._question('features')}, and the positions with --position")
        elif rest and not choices.features:
            parts.warnings.append(f"leaving out the columns {others}; --features and --position choose others")
        for role, columns in chosen.items():
            if columns:
                parts.add(role, *self._read(columns))
        if chosen["time"] and not (is_known := np.isfinite(parts.arrays["time"].ravel())).all():
            (line, row), column = self.rows[is_known.argmin()], chosen["time"][0]
            raise SpikebandError(f"{self.path}, column {self.names[column]}, line {line}: {row[column]!r} is no time")
        return parts.recording(self.path, "CSV table", choices)

    def _question(self, role: str) -> str:
        return f"choose the {role} with --{role}, by names, numbers or a pattern, from {abridged(self.names)}"

    def _columns(self, role: str, wanted: str | None) -> list[int]:
        """A wanted name stands for its numbered columns too: sbp for sbp_0 and sbp_1."""
        if wanted is None:
            return self._ordered([column for column, name in enumerate(self.names) if _role(name) == role])
        stem, _, part = wanted.casefold().partition(":")
        group = [
            column
            for column, name in enumerate(self.names)
            if fnmatch.fnmatchcase(name.casefold(), stem)
            or (not stem[:1].isdigit() and re.fullmatch(rf"{re.escape(stem)}[\W_]*\d*\W?", name.casefold()))
        ]
        if not group or stem.isdigit():
            return select(wanted, len(self.names), self.names if self.has_header else (), f"--{role}")
        group = self._ordered(group)
        return [group[each] for each in select(part, len(group), option=f"--{role}")] if part else group

    def _ordered(self, columns: list[int]) -> list[int]:
        """By channel or finger where each name has its own, so that moving a column changes nothing."""
        by_place = {place: column for column in columns if (place := _place(self.names[column])) is not None}
        return [by_place[place] for place in sorted(by_place)] if len(by_place) == len(columns) else columns

    def _read(self, columns: list[int]) -> tuple[str, np.ndarray]:
        names = [self.names[column] for column in columns]
        if twice := [name for name, count in Counter(names).items() if name and count > 1]:
            self.warnings.append(f"{self.path} has several columns called {twice[0]}; all are read")
        arrays = [
            cells.numbers(self.rows, each, self.marks, f"{self.path}, column {self.names[each]}") for each in columns
        ]
        return abridged(names), np.column_stack(arrays)


def _split(rows: list[Row], path: Path) -> tuple[list[str], list[Row]]:
    """The header, if there is one, and the rows of data. Titles above the header and units below it are dropped."""
    sample = [row.cells for row in rows[: cells.SAMPLE_ROWS]]
    counts = Counter(column for row in sample for column, cell in enumerate(row) if cells.is_number(cell))
    numeric = [column for column, count in counts.items() if 2 * count >= max(counts.values())]
    if not numeric:
        raise SpikebandError(f"{path} holds no rows of numbers")

    def in_columns(row: list[str]) -> list[str]:
        return [row[column] for column in numeric if column < len(row) and row[column]]

    def is_data(row: list[str]) -> bool:
        is_counting = len(row) > 2 and [cell for cell in row if cell] == list(map(str, range(sum(map(bool, row)))))
        filled = in_columns(row)
        return (
            2 * len(filled) > len(numeric)
            and not any(map(cells.is_text, filled))
            and not (is_counting and row is sample[0])
        )

    start = next((index for index, row in enumerate(sample) if is_data(row)), len(sample))
    wide = [index for index in range(start) if 2 * len(in_columns(sample[index])) > len(numeric)]
    header: list[str] = []
    if wide:
        best = max(reversed(wide), key=lambda index: sum(bool(_role(cell)) for cell in sample[index]))
        header = [sample[best][0].lstrip("# "), *sample[best][1:]]
        # A row with numbers in it is data, so a slip in the first one is reported like any other.
        start = next((each for each in range(best + 1, start) if any(map(cells.is_number, sample[each]))), start)
    data = [row for row in rows[start:] if row.cells != header and not row.cells[0].startswith("# ")]
    if not data:
        raise SpikebandError(f"{path} holds no rows of numbers")
    return header, data
