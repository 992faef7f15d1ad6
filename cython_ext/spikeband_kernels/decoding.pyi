from typing import Any

import numpy as np

from spikeband_kernels.output_filter import VelocityFilter

class Decoding:
    """A model's work in one bin: it keeps the history that the model reads, and applies the decoder's own filter."""

    inputs: np.ndarray
    """The z-scores from `lag_bins` ago back through the history, newest first; updated in place."""
    position: list[float]
    integrates: bool
    stepper: Any
    filter: VelocityFilter | None

    def __init__(
        self,
        features: int,
        lag_bins: int,
        history_bins: int,
        position: list[float],
        bounds: tuple[float, float],
        bin_s: float,
        integrates: bool,
    ) -> None: ...
    def read(self, z_scores: np.ndarray) -> None:
        """Add a bin to the history."""

    def step(self, shown: list[float]) -> tuple[list[float], list[float]] | None:
        """The next position and velocity per second, if there is one. A model that integrates goes on from `shown`."""

    def move_to(self, position: list[float]) -> None: ...

class LinearRecursion:
    """state = transition @ state + gain @ inputs + offset, for a state of positions then velocities."""

    def __init__(
        self,
        transition: np.ndarray,
        gain: np.ndarray,
        offset: np.ndarray,
        inputs: np.ndarray,
        state: np.ndarray,
        low: float,
        high: float,
        keep_clipped: bool,
        bin_s: float,
    ) -> None: ...
    def move_to(self, position: list[float]) -> None: ...
    def step(self) -> tuple[list[float], list[float]]:
        """Advance one bin: positions clipped to low..high, and velocities per second."""
