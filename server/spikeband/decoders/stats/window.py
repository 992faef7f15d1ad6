"""Ten seconds of features in brief: each channel's level, and whether the subject was at work."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from spikeband.features.binner import SUSPECT, UNSOUND

BLOCK_S, WINDOW_BLOCKS = 0.25, 40
QUIET_VARIANCE = 0.1  # in spikes squared. Without it, one spike on a near-silent channel would be a huge score
DOUBTED = SUSPECT | UNSOUND


def block_bins(bin_s: float) -> int:
    return max(1, round(BLOCK_S / bin_s))


def steadied(variance: np.ndarray, size: np.ndarray) -> np.ndarray:
    """The spread to score by. Variance over mean size is one spike in any unit, and next to nothing for band power."""
    return np.sqrt(np.maximum(variance, QUIET_VARIANCE * (variance / np.maximum(size, 1e-30)) ** 2))


class Moments(NamedTuple):
    """Means by channel."""

    mean: np.ndarray
    square: np.ndarray
    size: np.ndarray  # of the absolute value

    @property
    def variance(self) -> np.ndarray:
        """0 for a flat channel, whatever the rounding."""
        variance = self.square - self.mean**2
        return np.where(variance > 1e-13 * self.square, variance, 0)

    @property
    def spread(self) -> np.ndarray:
        return steadied(self.variance, self.size)

    def distance(self, other: "Moments", which: np.ndarray) -> float:
        """The mean square by which these channels' means and spreads differ, in spreads."""
        mine, theirs = self.spread, other.spread
        squares = (self.mean - other.mean) ** 2 + (mine - theirs) ** 2
        return float((2 * squares / np.maximum(mine**2 + theirs**2, 1e-60))[which].mean()) if which.any() else 0.0


def blocks(values: np.ndarray, faults: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """From (…, bins, channels): the `Moments` as (…, 3, channels), and each channel's faults together."""
    values = values.astype(float) if faults is None else np.where(faults & ~np.uint8(DOUBTED), 0, values.astype(float))
    levels = np.stack([values, values * values, np.abs(values)], axis=-3).mean(axis=-2)
    if faults is None:
        return levels, np.zeros(levels[..., 0, :].shape, np.uint8)
    return levels, np.bitwise_or.reduce(faults, axis=-2)


@dataclass(frozen=True)
class Window:
    """What the guard doubted is left out, unless that is most of a channel: then its level may have changed."""

    blocks: np.ndarray  # (blocks, 3, channels)
    faults: np.ndarray  # (blocks, channels)

    @cached_property
    def is_held(self) -> bool:
        return bool(2 * np.count_nonzero(self.faults[:, 0] & UNSOUND) > len(self.faults))

    @cached_property
    def has_strayed(self) -> np.ndarray:
        return 2 * np.count_nonzero(self.faults & DOUBTED, axis=0) > len(self.faults)

    @cached_property
    def is_used(self) -> np.ndarray:
        faults = np.where(self.has_strayed, self.faults & ~np.uint8(DOUBTED), self.faults)
        return (faults == 0) & np.isfinite(self.blocks[:, 1])

    @cached_property
    def weight(self) -> np.ndarray:
        """The share of each channel that is used."""
        return self.is_used.mean(axis=0)

    @cached_property
    def levels(self) -> Moments:
        return Moments(*self.blocks.sum(axis=0, where=self.is_used[:, None]) / np.maximum(self.is_used.sum(axis=0), 1))

    @cached_property
    def scores(self) -> np.ndarray:
        """(blocks, channels), by the window's own levels, so that no change of gain or offset shows in them."""
        spread = self.levels.spread
        return np.where(self.is_used, self.blocks[:, 0] - self.levels.mean, 0) / np.where(spread > 0, spread, np.inf)

    def liveliness(self, which: np.ndarray) -> float:
        """The share of these channels' variance that lasts from block to block. Movement does, and noise does not."""
        lasting = np.einsum("ij,ij->j", self.scores[1:], self.scores[:-1])[which].sum()
        return float(lasting / max(1, np.count_nonzero(self.is_used[:, which & (self.levels.variance > 0)])))
