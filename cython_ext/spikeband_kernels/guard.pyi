from typing import Any

import numpy as np

class ChannelCheck:
    marked: int
    """How many channels are suspect."""
    changed: int
    """How many of those that are read differ from the bin before."""
    suspect: np.ndarray
    """1 for each suspect channel of the last bin, whether it is read or not; updated in place."""
    suspect_bins: np.ndarray
    """For how many bins in a row each has been suspect."""

    def attend(self, is_read: np.ndarray, centre: np.ndarray) -> None:
        """`centre` is where the means have drifted to. It is not copied, so a change counts from the next bin on."""

    def pardon(self) -> None:
        """Forget in which recent bins each channel was beyond its range."""

class ArrayCheck:
    """Compares each bin with the `Ranges` of sound signals. A faulty or non-finite value counts toward nothing."""

    channels: ChannelCheck
    is_enforced: bool
    """If not, every bin passes, whatever is found."""
    verdict: str | None
    """On the last bin: "artefact", "silent", or None if the array was sound."""
    unsound_bins: int
    """In a row."""

    def __init__(self, ranges: Any, bin_s: float) -> None: ...
    def expect(self, ranges: Any) -> None:
        """Compare with these from the next bin on, without forgetting the bins so far."""

    def passes(self, values: np.ndarray, faults: np.ndarray | None) -> bool:
        """Take one value a channel. Whether there is neither a verdict nor a suspect channel."""

class ZScorer:
    """z = (feature - mean) * weight. A faulty feature, and one whose z is beyond its `limit`, count as 0."""

    z_scores: np.ndarray
    """Of the last bin; updated in place."""
    outliers: int
    """How many were beyond their limit."""
    is_surge: bool
    """Whether most were above `surge_sd`. Then all count as 0."""
    is_usable: bool
    """Whether at least half of the weighted features are left."""

    def __init__(self, mean: np.ndarray, weight: np.ndarray, limit: np.ndarray, surge_sd: float) -> None:
        """`mean` is not copied, so a change to it counts from the next bin on."""

    def __call__(self, features: np.ndarray, faults: np.ndarray | None) -> np.ndarray:
        """The `z_scores` of one bin of float32 features."""
