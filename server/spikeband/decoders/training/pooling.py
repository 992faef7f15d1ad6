"""Several blocks or days as one table that is read in pieces."""

import copy
import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

from spikeband.decoders.table import Rows, Table
from spikeband.decoders.training import channels
from spikeband.decoders.training.training_set import are_fingers
from spikeband.errors import SpikebandError
from spikeband.settings.features import CALIBRATED


class Pooled:
    """With `as_days`, training z-scores each part by its own statistics, since those drift."""

    def __init__(self, parts: Sequence[Rows], names: Sequence[str], as_days: bool = False) -> None:
        self._parts, heads = parts, [next(each.pieces()) for each in parts]
        last = heads[-1]
        for name, head in zip(names, heads, strict=True):
            if differences := [key for key, value in _kind(head).items() if value != _kind(last)[key]]:
                raise SpikebandError(f"{name} and {names[-1]} cannot be pooled: they differ in {differences[0]}")
        lacking = [key for key in ("target", "decoded_velocity") if any(getattr(each, key) is None for each in heads)]
        self._shared: dict[str, Any] = dict.fromkeys(lacking) | {"settings": last.settings, "streams": last.streams}
        self._names, self._as_days = names, as_days
        if as_days and len({*map(are_fingers, parts)}) > 1:
            raise SpikebandError("these days cannot be pooled: only some have their positions from 0 to 1")

    def __len__(self) -> int:
        return sum(map(len, self._parts))

    def pieces(self) -> Iterator[Table]:
        return (dataclasses.replace(piece, **self._shared) for part in self._parts for piece in part.pieces())

    def days(self) -> list[tuple[str, Rows]]:
        """Each with its name, or all as one without a name."""
        if not self._as_days:
            return [("", self)]
        alone = [copy.copy(self) for _ in self._parts]
        for day, part in zip(alone, self._parts, strict=True):
            day._parts = [part]
        return list(zip(self._names, alone, strict=True))


def scored_days(rows: Rows, mask: Sequence[int]) -> list[tuple[Rows, channels.ZScoring]]:
    days = []
    for name, day in rows.days() if isinstance(rows, Pooled) else [("", rows)]:
        try:
            days.append((day, channels.z_scoring(day, mask)))
        except SpikebandError as error:
            raise SpikebandError(f"{name}: " * bool(name) + str(error)) from None
    return days


def _kind(table: Table) -> dict[str, Any]:
    return {
        "their channels": table.features.shape[1],
        "their bin length": table.bin_s,
        "having positions": table.position is not None,
        "their finger groups": None if table.position is None else table.position.shape[1],
        "their streams": table.streams,
        "the settings of their features": table.settings and table.settings.model_dump(exclude=set(CALIBRATED)),
    }
