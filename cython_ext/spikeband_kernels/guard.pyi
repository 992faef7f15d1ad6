from typing import Any

import numpy as np

ARTEFACT: str
SILENT: str

class ChannelWatch:
    marked: int  # how many are suspect
    suspect: np.ndarray
    """1 for each suspect channel of the last bin, whether it is read or not; updated in place."""

    def attend(self, is_read: np.ndarray, centre: np.ndarray) -> None:
        """`centre` is where the means have drifted to. It is not copied, so a change counts from the next bin on."""

class ArrayWatch:
    """Compares each bin with what was `usual` in training. A faulty or non-finite value counts toward nothing."""

    usual: Any
    channels: ChannelWatch
    verdict: str | None
    """On the last bin: ARTEFACT, SILENT, or None if the array was sound."""
    unsound_bins: int
    """In a row."""
    gain: float
    """The array's recent level over its usual one. Steady channels weigh most, and none counts beyond a ceiling."""

    def __init__(self, usual: Any, bin_s: float) -> None: ...
    def expect(self, usual: Any) -> None:
        """Compare with this from the next bin on, without forgetting the bins so far."""

    def passes(self, values: np.ndarray, faults: np.ndarray | None) -> bool:
        """Take one value a channel. Whether there is neither a verdict nor a suspect channel."""
