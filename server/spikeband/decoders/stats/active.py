"""The features in the active periods of the training data. Adaptive z-scoring brings a later day to these."""

import dataclasses
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from spikeband.decoders.stats import pca
from spikeband.decoders.stats.ranges import Ranges
from spikeband.decoders.stats.window import WINDOW_SEGMENTS, Moments, Window, segment_bins, segments
from spikeband.decoders.stored import Stored, keys
from spikeband.decoders.table import Rows

ACTIVE_SHARE = 0.55  # of the autocorrelation in active periods. Below it the subject rests or holds
ASSUMED_WANDER = 0.05
SAMPLED_VALUES, FEWEST_SAMPLED = 500_000, 8  # in values, and in windows


@dataclass(frozen=True)
class ActiveStatistics(Stored):
    KEYS = keys("moments", "wander", "strength", liveliness="autocorrelation", patterns="components")
    moments: np.ndarray  # (3, features): the rows of `Moments`
    wander: float  # the typical distance of one window's moments from them
    autocorrelation: float | None = None  # None, like the rest, if the training data is too short or is not known
    components: np.ndarray | None = None  # (components, features): the principal ones
    strength: float | None = None  # of those components

    @classmethod
    def assumed(cls, mean: np.ndarray, sd: np.ndarray, ranges: Ranges) -> Self:
        """For a decoder that has only each feature's mean and SD."""
        level = np.repeat(ranges.level, len(mean) // len(ranges.level))
        return cls(np.array([mean, mean**2 + sd**2, np.maximum(level, np.abs(mean))]), ASSUMED_WANDER)

    @classmethod
    def measured(cls, rows: Rows, ranges: Ranges, is_read: np.ndarray) -> Self | None:
        """None for less than two windows."""
        autocorrelations = np.array([window.autocorrelation(is_read) for window in _windows(rows, ranges)])
        if len(autocorrelations) < 2:
            return None
        threshold = min(ACTIVE_SHARE * np.quantile(autocorrelations, 0.75), autocorrelations.max())
        is_active = autocorrelations >= threshold
        step = math.ceil(is_active.sum() / max(FEWEST_SAMPLED, SAMPLED_VALUES / WINDOW_SEGMENTS / len(is_read)))
        sums, weight, sample = np.zeros((3, len(is_read))), np.zeros(len(is_read)), []
        for index, window in enumerate(itertools.compress(_windows(rows, ranges), is_active)):
            sums = sums + window.weight * window.moments
            weight = weight + window.weight
            if index % step == 0:
                sample.append((window.moments, window.z_scores * is_read))
        moments = Moments(*sums / np.maximum(weight, 1e-9))
        wander = float(np.median([own.distance(moments, is_read) for own, _ in sample]))
        components, strength = pca.measured(np.array([z_scores for _, z_scores in sample]), is_read)
        return cls(np.array(moments), wander, float(np.median(autocorrelations[is_active])), components, strength)

    def shifted(self, by: np.ndarray) -> Self:
        return dataclasses.replace(self, moments=np.array(Moments(*self.moments).shifted(by)))

    def times(self, factors: np.ndarray) -> Self:
        return dataclasses.replace(self, moments=self.moments * [factors, factors**2, factors])


def _windows(rows: Rows, ranges: Ranges) -> Iterator[Window]:
    left: list[np.ndarray] = []
    for piece in rows.pieces():
        faults = ranges.marks(piece.features) | (0 if piece.faults is None else piece.faults)
        new = [piece.features, faults]
        both = [np.concatenate(each) for each in zip(left, new, strict=True)] if left else new
        shape = WINDOW_SEGMENTS, segment_bins(piece.bin_s), faults.shape[1]
        whole = len(both[0]) - len(both[0]) % (shape[0] * shape[1])
        for values, marks in zip(*(each[:whole].reshape(-1, *shape) for each in both), strict=True):
            yield Window(*segments(values, marks))
        left = [each[whole:] for each in both]
