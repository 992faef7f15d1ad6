"""The guard: for each bin, which channels are bad, whether the array is sound, and the z-scores of what is left."""

from typing import NamedTuple

import numpy as np

from spikeband.decoders.stats.features import FeatureStatistics
from spikeband.decoders.stats.ranges import by_channel
from spikeband.features.binner import SUSPECT, UNSOUND, Bin
from spikeband.protocol.quality import Flag, Flags
from spikeband_kernels.guard import ArrayCheck, ZScorer


class CheckedBin(NamedTuple):
    bin: Bin  # with the guard's marks among its faults
    z_scores: np.ndarray  # 0 for a feature that is left out. The next bin overwrites them
    flags: Flags
    is_sound: bool  # enough to move the fingers


class Guard:
    """It depends on the samples alone, so it gives the same verdicts at any speed, and again in `verify`."""

    def __init__(self, statistics: FeatureStatistics, is_read: np.ndarray, bin_s: float) -> None:
        self.array = ArrayCheck(statistics.ranges, bin_s)
        self.expect(statistics, is_read)

    def expect(
        self,
        statistics: FeatureStatistics,
        is_read: np.ndarray,
        baseline: np.ndarray | None = None,
        surge_sd: float | None = None,
    ) -> None:
        """Judge the features that are read by these statistics from now on, without forgetting the bins so far.

        `baseline` replaces their means, and may change in place. A bin with most z-scores above `surge_sd` is unsound.
        """
        self.statistics, self.is_read = statistics, is_read
        self._reads_any = bool(is_read.any())
        self.mean = statistics.mean if baseline is None else baseline
        self._each = statistics.values_per_channel
        self.array.expect(statistics.ranges)
        self.array.channels.attend(is_read[:: self._each], statistics.ranges.mean if baseline is None else baseline)
        self.z_scorer = ZScorer(self.mean, is_read / statistics.sd, statistics.z_limit, surge_sd or np.inf)

    def __call__(self, bin: Bin) -> CheckedBin:
        flags: Flags = ()
        channel_faults = None if bin.faults is None else np.ascontiguousarray(bin.faults[:: self._each])
        if not self.array.passes(by_channel(bin.values, self._each), channel_faults):
            bin = self._marked(bin)
            if self.array.verdict:
                flags = (Flag(self.array.verdict),)
        z_scores = self.z_scorer(bin.values, bin.faults)
        if self.z_scorer.is_surge:
            flags += (Flag.ARTEFACT,)
        elif self.z_scorer.outliers:
            flags += (Flag.OUT_OF_RANGE,)
        return CheckedBin(bin, z_scores, flags, self.z_scorer.is_usable and self._reads_any)

    def _marked(self, bin: Bin) -> Bin:
        """With its suspect channels as faults. If the array is unsound, all are."""
        if self.array.verdict:
            marks = np.full(len(bin.values), UNSOUND, np.uint8)
        else:
            marks = np.repeat(self.array.channels.suspect * np.uint8(SUSPECT), self._each)
        return bin._replace(faults=marks if bin.faults is None else marks | bin.faults)
