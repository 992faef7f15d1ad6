from collections.abc import Sequence

import numpy as np

NON_FINITE: int
RAILED: int
MAX_SECTIONS: int
PATHS: tuple[str, ...]  # those that this processor can run, fastest first

class Accumulator:
    """Filters, rectifies and averages one stream's samples, one bin at a time.

    `poles` holds (a1, a2) for each band-pass section and may be empty. Means are multiplied by the
    filter's `gain` and by `scale`. A sample of magnitude `rail` or more marks its channel RAILED.
    """

    @property
    def remaining(self) -> int: ...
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

    def count_crossings(self, thresholds: np.ndarray) -> None:
        """From the next bin on, count how often each channel rises above its threshold, after `scale`.

        A `high_pass` is negated and not rectified, so it counts falls below minus the threshold.
        """

    def expect(self, samples: int) -> None:
        """Set how many more samples fill the open bin."""

    def restart(self, until_kept: int) -> None:
        """Settle the filter on the next sample, and skip `until_kept` samples before keeping one."""

    def add(self, block: np.ndarray, start: int) -> int:
        """Add rows from `start` on. Returns the first unread row if the bin filled, else -1."""

    def close(self) -> tuple[np.ndarray, np.ndarray | None] | None:
        """Empty the bin: its float32 means and any fault codes by channel, or None if it kept nothing."""
