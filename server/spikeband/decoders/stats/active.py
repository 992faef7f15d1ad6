"""How the features behaved in training while the subject worked. RunningStatistics brings a later day to this."""

import dataclasses
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from spikeband.decoders.stats import pca
from spikeband.decoders.stats.ranges import Ranges
from spikeband.decoders.stats.window import WINDOW_BLOCKS, Moments, Window, block_bins, blocks
from spikeband.decoders.stored import Stored, keys
from spikeband.decoders.table import Rows

WORKING_SHARE = 0.55  # of the liveliness at work. Below it the subject rests or holds
ASSUMED_WANDER = 0.05
SAMPLED_VALUES, FEWEST_SAMPLED = 500_000, 8  # in values, and in windows


@dataclass(frozen=True)
class ActiveStatistics(Stored):
    KEYS = keys("moments", "wander", "liveliness", "patterns", "strength")
    moments: np.ndarray  # (3, channels): its `Moments`
    wander: float  # the typical distance of one window's levels from them
    liveliness: float | None = None  # None, like the rest, if the training data is too short or is not known
    patterns: np.ndarray | None = None
    strength: float | None = None  # of those patterns

    @property
    def levels(self) -> Moments:
        return Moments(*self.moments)

    @classmethod
    def assumed(cls, mean: np.ndarray, spread: np.ndarray, usual: Ranges) -> Self:
        return cls(np.array([mean, mean**2 + spread**2, np.maximum(usual.level, np.abs(mean))]), ASSUMED_WANDER)

    @classmethod
    def measured(cls, rows: Rows, usual: Ranges, active: np.ndarray) -> Self | None:
        """None for less than two windows."""
        lively = np.array([each.liveliness(active) for each in _windows(rows, usual)])
        if len(lively) < 2:
            return None
        is_working = lively >= min(WORKING_SHARE * np.quantile(lively, 0.75), lively.max())
        step = math.ceil(is_working.sum() / max(FEWEST_SAMPLED, SAMPLED_VALUES / WINDOW_BLOCKS / len(active)))
        sums, weight, sample = np.zeros((3, len(active))), np.zeros(len(active)), []
        for index, window in enumerate(itertools.compress(_windows(rows, usual), is_working)):
            sums, weight = sums + window.weight * window.levels, weight + window.weight
            sample += [(window.levels, window.scores * active)] * (index % step == 0)
        levels = Moments(*sums / np.maximum(weight, 1e-9))
        wander = float(np.median([own.distance(levels, active) for own, _ in sample]))
        together = pca.measured(np.array([scores for _, scores in sample]), active)
        return cls(np.array(levels), wander, float(np.median(lively[is_working])), *together)

    def shifted(self, by: np.ndarray) -> Self:
        mean, square, size = self.moments
        moments = [mean + by, square + by * (2 * mean + by), np.maximum(size + by * np.sign(mean), np.abs(mean + by))]
        return dataclasses.replace(self, moments=np.array(moments))

    def times(self, factors: np.ndarray) -> Self:
        return dataclasses.replace(self, moments=self.moments * [factors, factors**2, factors])


def _windows(rows: Rows, usual: Ranges) -> Iterator[Window]:
    left: list[np.ndarray] = []
    for piece in rows.pieces():
        faults = usual.doubts(piece.features) | (0 if piece.faults is None else piece.faults)
        new = [piece.features, faults]
        both = [np.concatenate(each) for each in zip(left, new, strict=True)] if left else new
        shape = WINDOW_BLOCKS, block_bins(piece.bin_s), faults.shape[1]
        whole = len(both[0]) - len(both[0]) % (shape[0] * shape[1])
        for values, marks in zip(*(each[:whole].reshape(-1, *shape) for each in both), strict=True):
            yield Window(*blocks(values, marks))
        left = [each[whole:] for each in both]
