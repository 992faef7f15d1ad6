import numpy as np

from spikeband_kernels.stage import Stage

class Collector(Stage):
    """It stands where an accumulator would, for a feature that is computed in Python once a bin."""

    def __init__(self, channels: int, most_rows: int) -> None: ...
    def restart(self, until_kept: int) -> None: ...
    def settle_again(self) -> None: ...
    def close(self) -> tuple[np.ndarray, None] | None:
        """The bin's samples as float32 of (samples, channels), or None if it had none."""
