"""What every source of movement has in common: features in, an intended movement out."""

from typing import NamedTuple, Protocol

from spikeband.decoders.stats.guard import CheckedBin
from spikeband.engine.update import BinInput
from spikeband.protocol.quality import Flags

FINGER_BOUNDS = (0.0, 1.0)


class Movement(NamedTuple):
    """A decoder's. It gives a position, a velocity per second, or both."""

    position: list[float] | None
    velocity: list[float] | None
    integrates: bool  # whether the position is the sum of the velocities


class HandMovement(NamedTuple):
    """It was measured, so no gain or smoothing applies to it."""

    position: list[float]
    elapsed_s: float | None  # since the bin before, if there was one


class NoMovement(NamedTuple):
    because: Flags


class Source(Protocol):
    """It knows nothing of gain, holding or freezing. It starts anew after a change, from where the fingers are."""

    start: list[float] | None  # the position that it moves on from
    bounds: tuple[float, float]

    def read(self, given: BinInput, checked: CheckedBin) -> None:
        """Take in a bin, whether or not it may move the fingers."""

    def step(self, shown: list[float] | None) -> Movement | HandMovement | NoMovement:
        """What the last bin asks for, with the fingers on show at this position."""

    def move_to(self, position: list[float]) -> None:
        """Assistance has put the fingers there."""
