"""What normal features look like. The z-scoring, the guard and the feature match all read this one description."""

import dataclasses
from dataclasses import dataclass
from typing import Self

import numpy as np

from spikeband.decoders.stats.active import ActiveStatistics
from spikeband.decoders.stats.ranges import Ranges
from spikeband.decoders.stats.window import Moments


@dataclass(frozen=True)
class FeatureStatistics:
    mean: np.ndarray  # z = (feature - mean) / sd
    sd: np.ndarray
    z_limit: np.ndarray  # the largest believable size of z
    ranges: Ranges
    active_periods: ActiveStatistics

    @property
    def values_per_channel(self) -> int:
        return len(self.mean) // len(self.ranges.mean)

    @property
    def moments(self) -> Moments:
        """In the active periods."""
        return Moments(*self.active_periods.moments)

    def times(self, factors: np.ndarray) -> "FeatureStatistics":
        """For channels that have become this many times larger."""
        each = np.repeat(factors, self.values_per_channel)
        return FeatureStatistics(
            self.mean * each, self.sd * each, self.z_limit, self.ranges.times(factors), self.active_periods.times(each)
        )

    def moved_toward(self, today: Moments, share: float) -> Self:
        """For features whose active periods have gone this share of the way from their own moments to `today`."""
        own = self.moments
        mean = share * today.mean + (1 - share) * own.mean
        size = share * today.size + (1 - share) * own.size
        variance = share * today.variance + (1 - share) * own.variance
        sd = share * today.sd + (1 - share) * own.sd
        scale = np.divide(sd, own.sd, out=np.ones(len(sd)), where=today.sd * own.sd > 0)
        return dataclasses.replace(
            self,
            mean=mean + scale * (self.mean - own.mean),
            sd=scale * self.sd,
            ranges=self.ranges.moved(mean, size, variance),
        )
