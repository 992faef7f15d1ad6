from collections.abc import Sequence

import numpy as np

from spikeband_kernels.stage import Stage

NON_FINITE: int
RAILED: int
MAX_SECTIONS: int
PATHS: tuple[str, ...]  # those that this processor can run, fastest first

class Accumulator(Stage):
    """Filters, rectifies and averages one stream's samples, one bin at a time.

    `poles` holds (a1, a2) for each band-pass section and may be empty. Means are multiplied by the
    filter's `gain` and by `scale`. A sample of magnitude `rail` or more marks its channel RAILED.
    """

    def __init__(
        self,
        channels: int,
        poles: Sequence[tuple[float, float]],
        gain: float,
        scale: float,
        rectify: bool,
        keep_every: int = 1,
        rail: float = ...,
        path: str | None = None,
        high_pass: bool = False,
    ) -> None: ...
    def measure_rms(self) -> None:
        """From the next bin on, give the root mean square in place of the mean."""

    def measure_power(self, in_decibels: bool) -> None:
        """From the next bin on, give the mean square, or ten times its logarithm."""

    def count_crossings(self, thresholds: np.ndarray, is_inverted: bool = False) -> None:
        """From the next bin on, count how often each channel rises above its threshold, after `scale`.

        A `high_pass` is negated and not rectified, so it counts falls below minus the threshold.
        `is_inverted` negates the signal first.
        """

    def restart(self, until_kept: int) -> None:
        """Settle the filter on the next sample, and skip `until_kept` samples before keeping one."""

    def settle_again(self) -> None:
        """Settle the filter on the next sample, because the level of the input changes there."""

    def close(self) -> tuple[np.ndarray, np.ndarray | None] | None:
        """Empty the bin: its float32 means and any fault codes by channel, or None if it kept nothing."""
