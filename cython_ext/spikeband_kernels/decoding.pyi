import numpy as np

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
