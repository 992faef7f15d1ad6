"""Ten seconds of features in brief: each feature's moments, and how active the subject was."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from spikeband.features.binner import GUARD_MARKS, UNSOUND

SEGMENT_S, WINDOW_SEGMENTS = 0.25, 40  # a window is made of segments, and a segment of bins
QUIET_VARIANCE = 0.1  # in spikes squared. Without it, one spike on a near-silent channel would be a huge z-score


def segment_bins(bin_s: float) -> int:
    return max(1, round(SEGMENT_S / bin_s))


def floored_sd(variance: np.ndarray, size: np.ndarray) -> np.ndarray:
    """The SD to z-score by. Variance over mean size is one spike in any unit, and next to nothing for band power."""
    spike = variance / np.maximum(size, 1e-30)
    return np.sqrt(np.maximum(variance, QUIET_VARIANCE * spike**2))


class Moments(NamedTuple):
    """Each feature's mean, mean square and mean absolute value."""

    mean: np.ndarray
    square: np.ndarray
    size: np.ndarray

    @property
    def variance(self) -> np.ndarray:
        """0 for a flat feature, whatever the rounding."""
        variance = self.square - self.mean**2
        return np.where(variance > 1e-13 * self.square, variance, 0)

    @property
    def sd(self) -> np.ndarray:
        return floored_sd(self.variance, self.size)

    def shifted(self, by: np.ndarray) -> "Moments":
        mean = self.mean + by
        size = np.maximum(self.size + by * np.sign(self.mean), np.abs(mean))
        return Moments(mean, self.square + by * (2 * self.mean + by), size)

    def distance(self, other: "Moments", which: np.ndarray) -> float:
        """The mean square by which these features' means and SDs differ, in SDs."""
        if not which.any():
            return 0.0
        mine, theirs = self.sd, other.sd
        squares = (self.mean - other.mean) ** 2 + (mine - theirs) ** 2
        return float((2 * squares / np.maximum(mine**2 + theirs**2, 1e-60))[which].mean())


def segments(values: np.ndarray, faults: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """From (…, bins, features): the `Moments` as (…, 3, features), and each feature's faults together."""
    values = values.astype(float)
    if faults is not None:
        values = np.where(faults & ~GUARD_MARKS, 0, values)
    moments = np.stack([each.mean(axis=-2) for each in (values, values * values, np.abs(values))], axis=-2)
    if faults is None:
        return moments, np.zeros(moments[..., 0, :].shape, np.uint8)
    return moments, np.bitwise_or.reduce(faults, axis=-2)


@dataclass(frozen=True)
class Window:
    """What the guard marked is left out, unless that is most of a feature: then its mean may have changed."""

    segments: np.ndarray  # (segments, 3, features)
    faults: np.ndarray  # (segments, features)

    @cached_property
    def is_held(self) -> bool:
        """Whether the guard found the array unsound in most of it."""
        return bool(2 * np.count_nonzero(self.faults[:, 0] & UNSOUND) > len(self.faults))

    @cached_property
    def has_strayed(self) -> np.ndarray:
        """For each feature, whether the guard marked most of it."""
        return _count(self.faults & GUARD_MARKS != 0) > len(self.faults) // 2

    @cached_property
    def is_used(self) -> np.ndarray:
        counted = np.where(self.has_strayed, ~GUARD_MARKS, np.uint8(255))
        return (self.faults & counted == 0) & np.isfinite(self.segments[:, 1])

    @cached_property
    def used_segments(self) -> np.ndarray:
        return _count(self.is_used)

    @cached_property
    def weight(self) -> np.ndarray:
        """The share of each feature's segments that is used."""
        return self.used_segments / len(self.segments)

    @cached_property
    def moments(self) -> Moments:
        sums = self.segments.sum(axis=0, where=True if self.is_used.all() else self.is_used[:, None])
        return Moments(*sums / np.maximum(self.used_segments, 1))

    @cached_property
    def z_scores(self) -> np.ndarray:
        """(segments, features), by the window's own moments, so that no change of scale or offset shows in them."""
        sd = self.moments.sd
        z_scores = self.segments[:, 0] - self.moments.mean
        if not self.is_used.all():
            z_scores[~self.is_used] = 0
        z_scores /= np.where(sd > 0, sd, np.inf)
        return z_scores

    def autocorrelation(self, which: np.ndarray) -> float:
        """At a lag of one segment, as the mean of these features. Movement lasts that long, and noise does not."""
        products = np.einsum("ij,ij->j", self.z_scores[1:], self.z_scores[:-1])[which].sum()
        varies = which & (self.moments.variance > 0)
        return float(products / max(1, self.used_segments[varies].sum()))


def _count(is_true: np.ndarray) -> np.ndarray:
    """Down each column. Small integers make it several times faster, and a window closes between two bins."""
    return is_true.view(np.uint8).sum(axis=0, dtype=np.uint16)
