from collections.abc import Sequence

import numpy as np

from spikeband_kernels.stage import Stage

class Decimator(Stage):
    """A filter whose taps are `step` samples apart. Samples that are missing repeat the nearest one that came."""

    def __init__(self, channels: int, taps: np.ndarray, step: int, most_rows: int, outputs: int) -> None: ...
    def choose(self, before_end: Sequence[int]) -> None:
        """Each output's sample in the open bin, in order. 1 is its last."""

    def restart(self, until_kept: int) -> None:
        """The next sample does not follow the last."""

    def finish(self) -> tuple[np.ndarray, np.ndarray] | None:
        """The bin's (channels, outputs), and each channel's largest sample in size. None if it had no samples."""
