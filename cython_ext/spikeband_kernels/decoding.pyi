from typing import Any

import numpy as np

from spikeband_kernels.output_filter import VelocityFilter

class FeatureWindow:
    """The recent features that a decoder reads, as scores: (feature - mean) * weight.

    A faulty channel, and a score beyond its `limit`, count as 0: the training mean.
    """

    @property
    def inputs(self) -> np.ndarray:
        """The bins from `lag_bins` ago back through the history, newest first; updated in place."""

    @property
    def outliers(self) -> int:
        """How many scores of the last bin were beyond their limit."""

    @property
    def surges(self) -> int:
        """How many scores of the last bin were above `surge`."""

    def __init__(
        self,
        mean: np.ndarray,
        weight: np.ndarray,
        limit: np.ndarray,
        lag_bins: int,
        history_bins: int,
        surge: float = ...,
    ) -> None:
        """`mean` is not copied, so a change to it counts from the next bin on."""

    def forget_last(self) -> None:
        """Set the last bin's scores to 0."""

    def push(self, features: np.ndarray, faults: np.ndarray | None) -> int:
        """Add one bin of float32 features. Returns how many weighted channels were unusable."""

class Decoding:
    """One bin from features to position. With more than `tolerated` unusable channels the fingers hold."""

    window: FeatureWindow
    position: list[float]
    shapers: list[VelocityFilter]
    kept: float
    """What a position that is not the sum of velocities keeps of the one before, where there are shapers."""

    def __init__(
        self,
        window: FeatureWindow,
        stepper: Any,
        position: list[float],
        tolerated: int,
        bounds: tuple[float, float],
        bin_s: float,
        integrates: bool,
    ) -> None: ...
    def step(
        self, features: np.ndarray, faults: np.ndarray | None, may_move: bool = True
    ) -> tuple[list[float], list[float], tuple[str, ...]]:
        """Position, velocity per second, and quality flags."""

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
