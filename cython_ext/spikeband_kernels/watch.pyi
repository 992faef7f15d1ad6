import numpy as np

class ChannelWatch:
    """Compares each bin with what was usual in training. A faulty or non-finite value counts toward nothing.

    A channel is suspect while it is flat, far beyond its reach, or has been beyond it in several recent bins.
    """

    suspect: np.ndarray
    """1 for each suspect channel of the last bin, whether it is read or not; updated in place."""
    marked: int
    """How many those are. The counts below are of the channels that are read."""
    suspects: int
    beyond: int
    """Beyond their reach in this very bin."""
    sound: int
    """Neither faulty nor non-finite."""
    lively: int
    """Not 0."""
    changed: int
    """Other than in the bin before."""
    gain: float
    """The array's level over its usual one. Steady channels weigh most, and none counts beyond a ceiling."""
    evidence: float
    """How much a bin says about that gain: for Poisson counts, the number of spikes expected."""

    def __init__(
        self, mean: np.ndarray, level: np.ndarray, spread: np.ndarray, reach: np.ndarray, fading: float
    ) -> None:
        """`level` and `spread` are of a feature's size. `fading` is what a bin leaves of the strikes before it."""

    def attend(self, is_read: np.ndarray, centre: np.ndarray) -> None:
        """`centre` is where the means have drifted to. It is not copied, so a change counts from the next bin on."""

    def step(self, values: np.ndarray, faults: np.ndarray | None) -> None: ...
    def pardon(self) -> None:
        """Forget every strike, also in the last bin's suspects."""
