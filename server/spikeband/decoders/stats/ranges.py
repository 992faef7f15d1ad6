"""What sound signals looked like in training. The guard compares each bin with this."""

import dataclasses
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import special

from spikeband.decoders.stored import Stored, keys
from spikeband.features.binner import SUSPECT, UNSOUND

OUTLIER_MARGIN = 10  # a decoder's `limit`, over the furthest that a channel strayed in training
NEVER = 1e30


def by_channel(features: np.ndarray, values_per_channel: int) -> np.ndarray:
    """One value a channel, along the last axis. For field potentials it is the mean step between samples."""
    if values_per_channel == 1:
        return features
    samples = features.reshape(*features.shape[:-1], -1, values_per_channel)
    return np.abs(np.diff(samples)).mean(axis=-1)


@dataclass(frozen=True)
class Ranges(Stored):
    """The arrays have one value a channel. docs/methods.md explains the numbers."""

    KEYS = keys("mean", "level", "spread", "reach", "low", "high", "lasting_low", "lasting_high")
    mean: np.ndarray
    level: np.ndarray  # the mean size, which differs from the mean only for a feature that has a sign
    spread: np.ndarray  # of the size
    reach: np.ndarray  # how far from its mean a sound channel goes
    low: float  # the bounds of the whole array's gain in one bin
    high: float
    lasting_low: float  # and over seconds
    lasting_high: float

    @classmethod
    def measured(cls, rows: np.ndarray, active: np.ndarray, is_field: bool = False) -> Self:
        """From (bins, channels) of training data. A subject changes field potentials at will, so they get more room."""
        sizes = np.abs(rows)
        mean, level = rows.mean(axis=0, dtype=float), sizes.mean(axis=0, dtype=float)
        level, spread = _settled(level, sizes.std(axis=0, dtype=float), active)
        gain = _gain(sizes, level, spread)
        least, most = np.quantile(gain, (0.002, 0.998))
        low, high, lasting_low, lasting_high = _bounds(level, spread)
        low = max(low, min(0.55, least**2) if least > 0.3 else 0)
        high = min(high, max(1.75, 1 + 2.2 * (most - 1)))
        # Artefacts in the training data must not widen what counts as sound.
        is_calm = gain <= max(high, np.median(gain))
        reach = 1.15 * np.quantile(np.abs(rows[is_calm] - mean.astype(rows.dtype)), 0.999, axis=0)
        if is_field:
            reach, low, high = np.maximum(reach, 4 * level), min(low, 0.3), max(high, 2.2)
            lasting_low, lasting_high = low, high
        bounds = map(float, (low, high, lasting_low, lasting_high))
        return cls(mean, level, spread, _widened(reach, level, spread), *bounds)

    @classmethod
    def assumed(cls, mean: np.ndarray, spread: np.ndarray, limit: np.ndarray, values_per_channel: int) -> Self:
        """For a decoder of format 1, from the statistics that it has."""
        if values_per_channel > 1:  # it has none, so only a flat or stuck signal can be told
            ones = np.ones(len(mean) // values_per_channel)
            return cls(ones, ones, ones / 100, NEVER * ones, 0.0, NEVER, 0.0, NEVER)
        active, level, size_spread = limit > 0, mean, spread
        if (mean[active] < 0).any():  # the size of a normal variable
            ratio = mean / spread
            level = spread * np.sqrt(2 / np.pi) * np.exp(-(ratio**2) / 2) + mean * special.erf(ratio / np.sqrt(2))
            size_spread = np.sqrt(np.maximum(mean**2 + spread**2 - level**2, 0.3 * spread**2))
        level, size_spread = _settled(level, size_spread, active)
        reach = 0.8 * spread * limit / OUTLIER_MARGIN
        return cls(mean, level, size_spread, _widened(reach, level, size_spread), *_bounds(level, size_spread))

    @property
    def evidence(self) -> float:
        """How much a bin says about the gain: for Poisson counts, the number of spikes expected."""
        return float(((self.level / self.spread) ** 2).sum())

    def doubts(self, rows: np.ndarray) -> np.ndarray:
        """For (bins, channels), the faults that the guard gives on the evidence of one bin."""
        gain = _gain(np.nan_to_num(np.abs(rows)), self.level, self.spread)[:, None]
        is_far = np.abs(rows - self.mean) > 2 * self.reach
        return np.where((gain < self.low) | (gain > self.high), np.uint8(UNSOUND), is_far * np.uint8(SUSPECT))

    def moved(self, mean: np.ndarray, size: np.ndarray, variance: np.ndarray) -> "Ranges":
        """For signals at other levels. No bound gets tighter, as these come from less data."""
        size_spread = np.sqrt(np.maximum(variance + mean**2 - size**2, 0))
        level, spread = _settled(size, size_spread, (self.level > 0) & (size > 0))
        reach = _widened(np.maximum(self.reach * spread / self.spread, 3.5 * np.sqrt(variance)), level, spread)
        low, high, lasting_low, lasting_high = _bounds(level, spread)
        bounds = min(low, self.low), max(high, self.high)
        lasting = min(lasting_low, self.lasting_low), max(lasting_high, self.lasting_high)
        return Ranges(mean, level, spread, reach, *bounds, *lasting)

    def times(self, factors: np.ndarray) -> Self:
        arrays = {name: getattr(self, name) * factors for name in ("mean", "level", "spread", "reach")}
        return dataclasses.replace(self, **arrays)


def _gain(sizes: np.ndarray, level: np.ndarray, spread: np.ndarray) -> np.ndarray:
    weight = level / spread**2
    return np.minimum(sizes, np.maximum(6 * level, level + 4 * spread)) @ (weight / (weight @ level))


def _settled(level: np.ndarray, spread: np.ndarray, active: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A channel that is not trained has no level, and one that barely varies must not outweigh the rest."""
    return level * active, np.where(active, np.maximum(spread, 0.01 * level + 1e-30), 1.0)


def _widened(reach: np.ndarray, level: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """To 3.5 standard deviations at least, and for sparse counts to four spikes."""
    spike = spread**2 / np.maximum(level, 1e-30)
    return np.where(level > 0, np.maximum(reach, np.maximum(3.5 * spread, 4 * spike)), NEVER)


def _bounds(level: np.ndarray, spread: np.ndarray) -> tuple[float, float, float, float]:
    """From the gain's standard deviation if all channels rose and fell together, as behaviour may make them."""
    ratio = level / spread
    evidence = max(float(ratio @ ratio), 1e-30)
    swing = float(ratio.sum()) / evidence
    sudden = max(0.0, min(0.55, 1 - 4 * swing)), 1 + max(0.75, 5 * swing)
    return *sudden, max(min(0.7, 1 - 2 * swing), 0.3 * (evidence > 2)), 1 + min(max(2.5 * swing, 0.4), 1)
