"""The range of sound signals, for each channel and for the whole array. docs/guard.md has the equations."""

import dataclasses
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import special

from spikeband.decoders.stored import Stored, keys
from spikeband.features.binner import SUSPECT, UNSOUND

OUTLIER_MARGIN = 10  # a decoder's `limit`, over the furthest that a feature strayed in training
NEVER = 1e30


def by_channel(features: np.ndarray, values_per_channel: int) -> np.ndarray:
    """One value a channel, along the last axis. For field potentials it is the mean step between samples."""
    if values_per_channel == 1:
        return features
    samples = features.reshape(*features.shape[:-1], -1, values_per_channel)
    return np.abs(np.diff(samples)).mean(axis=-1)


@dataclass(frozen=True)
class Ranges(Stored):
    """The arrays have one value a channel."""

    KEYS = keys("mean", "level", "low", "high", "lasting_low", "lasting_high", spread="sd", reach="range")
    mean: np.ndarray
    level: np.ndarray  # the mean absolute value, which differs from the mean only for a feature that has a sign
    sd: np.ndarray  # of the absolute value
    range: np.ndarray  # how far from its mean a sound channel goes
    low: float  # the bounds of the array level in one bin
    high: float
    lasting_low: float  # and over seconds
    lasting_high: float

    @classmethod
    def measured(cls, rows: np.ndarray, active: np.ndarray, is_field: bool = False) -> Self:
        """From (bins, channels) of training data. A subject changes field potentials at will, so they get more room."""
        sizes = np.abs(rows)
        mean = rows.mean(axis=0, dtype=float)
        level, sd = _floored(sizes.mean(axis=0, dtype=float), sizes.std(axis=0, dtype=float), active)
        array_level = _array_level(sizes, level, sd)
        least, most = np.quantile(array_level, (0.002, 0.998))
        low, high, lasting_low, lasting_high = _bounds(level, sd)
        if least > 0.3:
            low = max(low, min(0.55, least**2))
        high = min(high, max(1.75, 1 + 2.2 * (most - 1)))
        # Artefacts in the training data must not widen what counts as sound.
        is_calm = array_level <= max(high, np.median(array_level))
        furthest = 1.15 * np.quantile(np.abs(rows[is_calm] - mean.astype(rows.dtype)), 0.999, axis=0)
        if is_field:
            furthest = np.maximum(furthest, 4 * level)
            low = lasting_low = min(low, 0.3)
            high = lasting_high = max(high, 2.2)
        bounds = map(float, (low, high, lasting_low, lasting_high))
        return cls(mean, level, sd, _widened(furthest, level, sd), *bounds)

    @classmethod
    def assumed(cls, mean: np.ndarray, sd: np.ndarray, limit: np.ndarray, values_per_channel: int) -> Self:
        """From each feature's mean, SD and limit alone, which is all that a decoder of format 1 has."""
        if values_per_channel > 1:
            return cls.unknown(len(mean) // values_per_channel, sd=0.01)
        active, level, size_sd = limit > 0, mean, sd
        if (mean[active] < 0).any():  # the absolute value of a normal variable
            ratio = mean / sd
            level = sd * np.sqrt(2 / np.pi) * np.exp(-(ratio**2) / 2) + mean * special.erf(ratio / np.sqrt(2))
            size_sd = np.sqrt(np.maximum(mean**2 + sd**2 - level**2, 0.3 * sd**2))
        level, size_sd = _floored(level, size_sd, active)
        furthest = 0.8 * sd * limit / OUTLIER_MARGIN
        return cls(mean, level, size_sd, _widened(furthest, level, size_sd), *_bounds(level, size_sd))

    @classmethod
    def unknown(cls, channels: int, sd: float) -> Self:
        """With these, only signals that are 0 or stuck can be told. A smaller `sd` tells zeros sooner."""
        ones = np.ones(channels)
        return cls(ones, ones, sd * ones, NEVER * ones, 0.0, NEVER, 0.0, NEVER)

    @property
    def evidence(self) -> float:
        """How much a bin says about the array level: for Poisson counts, the number of spikes expected."""
        return float(((self.level / self.sd) ** 2).sum())

    def array_level(self, rows: np.ndarray) -> np.ndarray:
        """Of each of (…, channels)."""
        return _array_level(np.nan_to_num(np.abs(rows)), self.level, self.sd)

    def marks(self, rows: np.ndarray) -> np.ndarray:
        """For (bins, channels), the faults that the guard gives on the evidence of one bin."""
        array_level = self.array_level(rows)[:, None]
        is_unsound = (array_level < self.low) | (array_level > self.high)
        is_far = np.abs(rows - self.mean) > 2 * self.range
        return np.where(is_unsound, np.uint8(UNSOUND), is_far * np.uint8(SUSPECT))

    def moved(self, mean: np.ndarray, size: np.ndarray, variance: np.ndarray) -> "Ranges":
        """For signals with other moments. No bound gets tighter, as these come from less data."""
        size_sd = np.sqrt(np.maximum(variance + mean**2 - size**2, 0))
        level, sd = _floored(size, size_sd, (self.level > 0) & (size > 0))
        furthest = np.maximum(self.range * sd / self.sd, 3.5 * np.sqrt(variance))
        low, high, lasting_low, lasting_high = _bounds(level, sd)
        bounds = min(low, self.low), max(high, self.high)
        lasting = min(lasting_low, self.lasting_low), max(lasting_high, self.lasting_high)
        return Ranges(mean, level, sd, _widened(furthest, level, sd), *bounds, *lasting)

    def times(self, factors: np.ndarray) -> Self:
        arrays = {name: getattr(self, name) * factors for name in ("mean", "level", "sd", "range")}
        return dataclasses.replace(self, **arrays)


def _array_level(sizes: np.ndarray, level: np.ndarray, sd: np.ndarray) -> np.ndarray:
    weight = level / sd**2
    ceiling = np.maximum(6 * level, level + 4 * sd)
    return np.minimum(sizes, ceiling) @ (weight / max(weight @ level, 1e-300))


def _floored(level: np.ndarray, sd: np.ndarray, active: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A channel that is not trained has no level, and one that barely varies must not outweigh the rest."""
    return level * active, np.where(active, np.maximum(sd, 0.01 * level + 1e-30), 1.0)


def _widened(furthest: np.ndarray, level: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """To 3.5 standard deviations at least, and for sparse counts to four spikes."""
    spike = sd**2 / np.maximum(level, 1e-30)
    return np.where(level > 0, np.maximum(furthest, np.maximum(3.5 * sd, 4 * spike)), NEVER)


def _bounds(level: np.ndarray, sd: np.ndarray) -> tuple[float, float, float, float]:
    """From the array level's standard deviation if all channels rose and fell together, as behaviour may make them."""
    ratio = level / sd
    evidence = max(float(ratio @ ratio), 1e-30)
    swing = float(ratio.sum()) / evidence
    low = max(0.0, min(0.55, 1 - 4 * swing))
    high = 1 + max(0.75, 5 * swing)
    lasting_low = max(min(0.7, 1 - 2 * swing), 0.3 * (evidence > 2))
    lasting_high = 1 + min(max(2.5 * swing, 0.4), 1)
    return low, high, lasting_low, lasting_high
