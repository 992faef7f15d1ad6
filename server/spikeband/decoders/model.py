"""What a kind of decoder has to provide. See "Adding to it" in docs/architecture.md."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Protocol, Self

import numpy as np

from spikeband.decoders.output_filter import OutputFilter


class Examples(NamedTuple):
    """Some of the bins that a model learns from."""

    inputs: np.ndarray  # (bins, inputs)
    position: np.ndarray  # (bins, fingers)
    velocity: np.ndarray  # (bins, fingers), in range per bin: measured, or intended
    screen: np.ndarray | None = None  # (bins, 3, fingers): the position, velocity per second and target after the bin


@dataclass(frozen=True)
class TrainingSet:
    """All that a model learns from. A day need not fit in memory, so each call of `examples` reads it again."""

    examples: Callable[[], Iterator[Examples]]
    bins: int
    mean_position: np.ndarray
    movement: np.ndarray  # the sum of v vᵀ, where v joins the data's own velocities in a bin and in the next, and a 1
    active_inputs: np.ndarray
    history_bins: int
    bin_s: float
    radius: float
    is_bounded: bool
    earlier: "TrainingSet | None" = None  # for a refit: the session's bins of hand control


class Stepper(Protocol):
    def step(self) -> tuple[list[float], list[float]] | None:
        """Advance one bin: positions within the bounds, and velocities per second. None holds the fingers."""

    def move_to(self, position: list[float], /) -> None:
        """Carry on from this position, where assistance has put the fingers."""


class Model(Protocol):
    """A frozen dataclass of arrays and plain values, which is all that a decoder file stores."""

    kind: ClassVar[str]  # its name in a decoder file

    def stored(self) -> dict[str, Any]:
        """Its arrays and plain values, by their keys in the file. See `Stored`."""

    @property
    def integrates(self) -> bool:
        """Whether position is the sum of decoded velocities, and so carries over a restart."""

    def expected(self, position: np.ndarray) -> np.ndarray:
        """The inputs' z-scores while the fingers keep still there. Baseline tracking leaves that much alone."""

    def without(self, active_inputs: np.ndarray) -> Self:
        """The best model that reads only the inputs marked True."""

    def start(
        self, inputs: np.ndarray, position: np.ndarray, velocity: np.ndarray, bounds: tuple[float, float], bin_s: float
    ) -> Stepper:
        """Begin at a position and a velocity per bin. `inputs` is refilled in place before each step."""


class Forecast(NamedTuple):
    """Bit rates, from a model of the user."""

    expected: float  # with a new decoder
    measured: float  # in the bins that it learnt from
    trials: int  # among those

    @property
    def is_clearly_worse(self) -> bool:
        """By a tenth, and by about two standard errors of the measured rate."""
        return self.expected < (1 - max(0.1, self.trials**-0.5)) * self.measured


class Trained(NamedTuple):
    model: Model
    output_filter: OutputFilter | None = None
    notes: tuple[str, ...] = ()
    forecast: Forecast | None = None
