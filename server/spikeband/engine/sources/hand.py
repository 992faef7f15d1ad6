"""The subject's own hand as the source."""

import math
from typing import NamedTuple

from spikeband.decoders.stats.guard import CheckedBin
from spikeband.engine.sources.source import FINGER_BOUNDS, HandMovement, NoMovement
from spikeband.engine.update import HAND, BinInput
from spikeband.protocol.quality import Flag


class Hand(NamedTuple):
    id: str = HAND


def measured(hand: list[float] | None) -> list[float] | None:
    """A hand that is not finite counts as none."""
    return hand if hand is not None and all(map(math.isfinite, hand)) else None


class HandSource:
    start: list[float] | None = None
    bounds = FINGER_BOUNDS

    def __init__(self, bin_s: float, last_bin: int | None) -> None:
        self._bin_s, self._last_bin = bin_s, last_bin
        self._hand: list[float] | None = None
        self._elapsed_s: float | None = None

    def read(self, given: BinInput, checked: CheckedBin) -> None:
        if self._last_bin is not None:
            self._elapsed_s = (given.bin.number - self._last_bin) * self._bin_s
        self._hand, self._last_bin = measured(given.hand), given.bin.number

    def step(self, shown: list[float] | None) -> HandMovement | NoMovement:
        if self._hand is not None:
            return HandMovement(self._hand, self._elapsed_s)
        # A session that has never had a hand only extracts features, and lacks nothing.
        return NoMovement((Flag.NO_HAND,) if shown else ())

    def move_to(self, position: list[float]) -> None:
        pass
