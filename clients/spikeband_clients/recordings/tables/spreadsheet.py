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
from spikeband_clients.recordings.tables import names as naming
from spikeband_clients.recordings.tables.cells import Row
from spikeband_clients.recordings.tables.names import ROLES
from spikeband_clients.recordings.tables.parts import Parts, is_clock

_CLOCK_OR_DATE = re.compile(r"\d:\d\d|\d[-/.](\d\d?|[A-Za-z]{3,})[-/.]\d")


class CsvFile:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.warnings: list[str] = []
        header, self.rows = _split(cells.read_rows(path), path)
        width = Counter(len(row.cells) for row in self.rows).most_common(1)[0][0]
        if header and any(header[width:]):
            width = len(header)
        elif header and any(any(row.cells[len(header) :]) for row in self.rows[:1]):
            labels = [row.cells[0] for row in self.rows]
            is_named = len(set(labels)) == len(labels) and all(
                each.isdecimal() or cells.is_text(each) for each in labels
            )
            if len(header) != width - 1 or not is_named:
                raise SpikebandError(f"{path}: the header has {len(header)} names for {width} columns")
            header = ["", *header]  # R puts none over its row names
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
        chosen = {role: self._columns(role, wanted.get(role)) for role in ROLES}
        asked = {column for role in wanted if wanted[role] for column in chosen[role]}
        for role in chosen:
            chosen[role] = [column for column in chosen[role] if wanted.get(role) or column not in asked]
        if both := set(chosen["features"]) & set(chosen["position"]):
            raise SpikebandError(f"--features and --position both name the column {self.names[both.pop()]}")
        # A time of day, or a date, is of no use.
        times = [each for each in chosen["time"] if each in self.filled]
        chosen["time"] = [each for each in times if not _CLOCK_OR_DATE.search(self.rows[0].cells[each])][:1]
        rest = [each for each in self.filled if not any(each in columns for columns in chosen.values())]
        rest = [each for each in rest if not cells.is_text(self.rows[0].cells[each])]
        if not (choices.position or choices.position_file):
            self._settle_positions(chosen, rest, parts)
        if not choices.features:
            self._settle_features(
                chosen, rest, parts, may_guess=bool(chosen["position"] or choices.position_file or not self.has_header)
            )
        parts.left_out = [
            self.names[each]
            for each in self.filled
            if self.names[each] and not any(each in columns for columns in chosen.values())
        ]
        for role, columns in chosen.items():
            if columns:
                parts.add(role, *self._read(columns))
        if chosen["time"] and not (is_known := np.isfinite(parts.arrays["time"].ravel())).all():
            (line, row), column = self.rows[is_known.argmin()], chosen["time"][0]
            raise SpikebandError(f"{self.path}, column {self.names[column]}, line {line}: {row[column]!r} is no time")
        return parts.recording(self.path, "CSV table", choices)

    def _settle_positions(self, chosen: dict[str, list[int]], rest: list[int], parts: Parts) -> None:
        if others := [each for each in rest if naming.may_be_position(self.names[each])]:
            if chosen["position"]:
                parts.problems.append(f"is {self.names[others[0]]} one of the positions? Name them all with --position")
            else:
                chosen["position"] = self._ordered(others)
                parts.warnings.append(f"taking {self._listed(others)} as the positions; --position chooses others")

    def _settle_features(self, chosen: dict[str, list[int]], rest: list[int], parts: Parts, may_guess: bool) -> None:
        """They are one family of numbered names. Where two could be meant, the user must say."""
        rest = [each for each in rest if naming.may_be_features(self.names[each])]
        is_guess = not chosen["features"]
        if is_guess and may_guess:
            clocks = [each for each in rest[:1] + rest[1:][-1:] if is_clock(self._read([each])[1][:, 0])]
            chosen["features"] = [each for each in rest if each not in clocks or len(clocks) > 1 or len(rest) == 1]
        families: dict[str, list[int]] = {}
        for each in chosen["features"]:
            families.setdefault(naming.family(self.names[each]), []).append(each)
        if is_guess and (numbered := {key: each for key, each in families.items() if len(each) > 1}):
            families = numbered
        elif len(families) > 1 and "f#" in families and len(families["f#"]) < len(chosen["features"]) / 2:
            del families["f#"]  # beside real channels, F1 and F2 are forces
        if (
            len(families) > 1
            and max(map(len, families.values())) > 1
            and not all(re.match(ROLES["features"], key) for key in families)
        ):
            firsts = " or ".join(self.names[each[0]] for each in families.values())
            parts.problems.append(f"the features may begin with {firsts}; {self._question('features')}")
        kept = [each for each in chosen["features"] if any(each in own for own in families.values())]
        dropped, chosen["features"] = (
            sorted({*rest, *chosen["features"]} - {*kept}),
            kept if is_guess else self._ordered(kept),
        )
        if not kept:
            parts.problems.append(f"{self._question('features')}, and the positions with --position")
        elif is_guess:
            parts.warnings.append(f"taking the columns {self._listed(kept)} as the features; --features chooses others")
        if kept and dropped:
            parts.warnings.append(
                f"leaving out the columns {self._listed(dropped)}; --features and --position choose others"
            )

    def _listed(self, columns: list[int]) -> str:
        return abridged([self.names[each] for each in columns])

    def _question(self, role: str) -> str:
        return f"choose the {role} with --{role}, by names, numbers or a pattern, from {abridged(self.names)}"

    def _columns(self, role: str, wanted: str | None) -> list[int]:
        """A wanted name stands for its numbered columns too: sbp for sbp_0 and sbp_1."""
        if wanted is None:
            return self._ordered([column for column, name in enumerate(self.names) if naming.role(name) == role])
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
        return [columns[each] for each in naming.ordered([self.names[each] for each in columns])]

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
        best = max(reversed(wide), key=lambda index: sum(bool(naming.role(cell)) for cell in sample[index]))
        header = [sample[best][0].lstrip("# "), *sample[best][1:]]
        # A row with numbers in it is data, so a slip in the first one is reported like any other.
        start = next((each for each in range(best + 1, start) if any(map(cells.is_number, sample[each]))), start)
    data = [row for row in rows[start:] if row.cells != header]
    if not data:
        raise SpikebandError(f"{path} holds no rows of numbers")
    return header, data
