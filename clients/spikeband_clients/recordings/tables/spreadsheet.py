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
from spikeband_clients.recordings.tables.names import ROLES
from spikeband_clients.recordings.tables.parts import Parts, is_clock
from spikeband_clients.recordings.tables.sheet import Sheet

_CLOCK_OR_DATE = re.compile(r"\d:\d\d|\d[-/.](\d\d?|[A-Za-z]{3,})[-/.]\d")


class CsvFile(Sheet):
    def __init__(self, path: Path) -> None:
        super().__init__(path, cells.read_rows(path), lambda name: bool(naming.role(name)))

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
        if chosen["time"]:
            self.require(chosen["time"][0], np.isfinite(parts.arrays["time"].ravel()), "time")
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
        return abridged(names), np.column_stack([self.numbers(each) for each in columns])
