"""What a kind of decoder has to provide. See "Adding a decoder" in docs/decoders.md."""

from typing import Protocol, Self

import numpy as np


class Stepper(Protocol):
    def step(self) -> tuple[list[float], list[float]]:
        """Advance one bin: positions within the bounds, and velocities per second."""


class Model(Protocol):
    """A frozen dataclass of arrays and plain values, which is all that a decoder file stores."""

    @property
    def integrates(self) -> bool:
        """Whether position is the sum of decoded velocities, and so carries over a restart."""

    def without(self, active_inputs: np.ndarray) -> Self:
        """The best model that reads only the inputs marked True."""

    def start(
        self,
        inputs: np.ndarray,
        position: np.ndarray,
        velocity: np.ndarray,
        bounds: tuple[float, float],
        bin_s: float,
    ) -> Stepper:
        """Begin at a position and a velocity per bin. `inputs` is refilled in place before each step."""
