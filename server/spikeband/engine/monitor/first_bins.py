"""Feature statistics from the session's own first bins, for as long as no trained decoder has supplied any."""

from collections.abc import Sequence

import numpy as np

from spikeband.decoders.stats.active import ActiveStatistics
from spikeband.decoders.stats.features import FeatureStatistics
from spikeband.decoders.stats.ranges import NEVER, OUTLIER_MARGIN, Ranges
from spikeband.features.binner import Bin

FEWEST_BINS, MOST_BINS = 100, 12_800


def unknown_statistics(features: int, values_per_channel: int) -> FeatureStatistics:
    """For the time before there are enough bins. A bin of zeros says as much as 9 missing spikes on each channel."""
    ranges = Ranges.unknown(features // values_per_channel, sd=1 / 3)
    return _statistics(np.zeros(features), np.full(features, NEVER), ranges)


class FirstBins:
    """Each feature's mean, variance (by Welford's method) and extremes."""

    def __init__(self, values_per_channel: int) -> None:
        self.statistics: FeatureStatistics | None = None
        self._each = values_per_channel
        self._count, self._due = 0, FEWEST_BINS

    def begin_with(self, bins: Sequence[Bin]) -> None:
        """Give `statistics` at once, from these bins."""
        for bin in bins:
            self.add(bin)
        self._due = 1
        self.renew()

    def add(self, bin: Bin) -> None:
        """Take a bin as the guard has marked it."""
        is_mostly_faulty = bin.faults is not None and 2 * np.count_nonzero(bin.faults) > len(bin.faults)
        if self._count >= MOST_BINS or is_mostly_faulty:
            return
        values = bin.values.astype(float)
        if not self._count:
            self._mean, self._squares, self._least, self._most = values, 0 * values, values, values
        elif bin.faults is not None:
            values = np.where(bin.faults, self._mean, values)
        self._count += 1
        step = values - self._mean
        self._mean = self._mean + step / self._count
        self._squares += step * (values - self._mean)
        self._least, self._most = np.minimum(self._least, values), np.maximum(self._most, values)

    def renew(self) -> bool:
        """Make the `statistics` anew whenever the bins have doubled. Whether it did."""
        if self._count < self._due:
            return False
        self._due = 2 * self._count
        varies = np.greater(self._most, self._least)
        if not varies.any():
            return False
        room = 1 + 10 / self._count**0.5  # a few seconds show only part of the behaviour
        sd = np.where(varies, np.sqrt(self._squares / self._count), 1)
        furthest = np.maximum(self._most - self._mean, self._mean - self._least)
        limit = OUTLIER_MARGIN * room * varies * furthest / sd
        self.statistics = _statistics(self._mean, sd, Ranges.assumed(self._mean, sd, limit, self._each))
        return True


def _statistics(mean: np.ndarray, sd: np.ndarray, ranges: Ranges) -> FeatureStatistics:
    return FeatureStatistics(mean, sd, np.full(len(mean), np.inf), ranges, ActiveStatistics.assumed(mean, sd, ranges))
