"""The feature extractors in integers. `sbp_extractor.v` and `crossing_extractor.v` do the same, bit for bit."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Extractor:
    """It sums each channel's magnitudes over a bin, which is SBP. With thresholds it counts their crossings."""

    bits: int  # of a sample
    bin_samples: int
    shift: int = 0  # feature = sum / 2^shift
    thresholds: np.ndarray | None = None  # by channel. A sample crosses by falling below minus its threshold
    rectifies: bool = False  # whether rising above the threshold counts too

    def step(self, samples: np.ndarray, before: np.ndarray | None) -> np.ndarray:
        """A bin's features from its (samples, channels), before they are saturated to a word.

        `before` is the last sample of the bin before, if there was one.
        """
        if self.thresholds is None:
            sums = np.abs(samples).sum(axis=0, dtype=np.int64)
        else:
            joined = np.vstack([np.zeros_like(samples[0]) if before is None else before, samples])
            is_beyond = (np.abs(joined) if self.rectifies else -joined) > self.thresholds
            sums = np.count_nonzero(is_beyond[1:] & ~is_beyond[:-1], axis=0)
        return sums >> self.shift if self.shift >= 0 else sums << -self.shift
