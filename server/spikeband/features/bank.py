"""Builds a stream's features, alone or side by side. A new feature is one line in FEATURES."""

from collections.abc import Callable

import numpy as np

from spikeband.errors import SpikebandError
from spikeband.features import crossings, lfp
from spikeband.features.band_power import band_pass, kept_every, mean_binner
from spikeband.features.bin_clock import filled_clock
from spikeband.features.binner import Binner, Extractor
from spikeband.features.crossings import OnCalibrated, Recipe
from spikeband.protocol.wire import StreamFormat
from spikeband.settings import FeatureSettings
from spikeband_kernels.accumulator import RAILED, Accumulator
from spikeband_kernels.reference import subtract_average

__all__ = ["OnCalibrated", "binner_for"]

# Every feature reads a piece of this size while it is in cache, so a block is fetched from memory once.
PIECE_VALUES = 64 * 1024


def _sbp(recipe: Recipe) -> Extractor:
    return mean_binner(recipe.format, recipe.settings, recipe.rail, recipe.path).extractor


def _wideband_sbp(recipe: Recipe) -> Extractor:
    format, settings = recipe.format, recipe.settings
    poles, gain = band_pass(settings.wide_band_hz, settings.filter_order, format.rate_hz, "wide_band_hz")
    return Accumulator(format.channels, poles, gain, abs(format.scale), True, 1, recipe.rail, recipe.path)


FEATURES: dict[str, Callable[[Recipe], Extractor]] = {
    "sbp": _sbp,
    "wsbp": _wideband_sbp,
    "tcr": crossings.broadband,
    "lbtcr": crossings.low_bandwidth,
}


def binner_for(
    format: StreamFormat,
    settings: FeatureSettings,
    rail: float = np.inf,
    on_calibrated: OnCalibrated = lambda _: None,
    path: str | None = None,
) -> Binner:
    """A bin holds the first feature of every channel, then the second, and so on."""
    if format.kind == "features" or (settings.features == ("sbp",) and settings.reference == "none"):
        return mean_binner(format, settings, rail, path)
    if format.kind == "band" and (wide := set(settings.features) - {"sbp", "lbtcr"}):
        raise SpikebandError(f"the feature {min(wide)} needs a broadband stream, and {format.stream!r} is band-limited")
    if settings.features == ("lfp",):
        return lfp.binner(format, settings, rail)
    keep_every, is_referenced = kept_every(format, settings), settings.reference == "average"
    recipe = Recipe(format, settings, np.inf if is_referenced else rail, on_calibrated, path)
    array_channels = (settings.array_channels or format.channels) if is_referenced else 0
    bank = Bank([FEATURES[name](recipe) for name in settings.features], format.channels, array_channels, rail)
    clock = filled_clock(settings.bin_s, format.rate_hz, keep_every)
    return Binner(bank, clock, format.channels * len(settings.features), keep_every)


class Bank:
    """Several extractors on the same samples, which are first referenced if `array_channels` is not 0."""

    def __init__(self, extractors: list[Extractor], channels: int, array_channels: int, rail: float) -> None:
        self._extractors, self._array_channels, self._rail = extractors, array_channels, rail
        self._referenced = np.empty((max(32, PIECE_VALUES // channels), channels), np.float32)
        self._peaks = np.zeros(channels, np.float32)

    @property
    def remaining(self) -> int:
        return self._extractors[0].remaining

    def expect(self, samples: int) -> None:
        for extractor in self._extractors:
            extractor.expect(samples)

    def restart(self, until_kept: int) -> None:
        for extractor in self._extractors:
            extractor.restart(until_kept)

    def add(self, block: np.ndarray, start: int) -> int:
        stop, step = min(len(block), start + self.remaining), len(self._referenced)
        for first in range(start, stop, step):
            piece = block[first : min(stop, first + step)]
            if self._array_channels:
                aligned = piece if piece.flags.aligned else piece.copy()
                subtract_average(aligned, self._referenced, self._peaks, self._array_channels)
                piece = self._referenced[: len(piece)]
            for extractor in self._extractors:
                extractor.add(piece, 0)
        return -1 if self.remaining else stop

    def close(self) -> tuple[np.ndarray, np.ndarray | None] | None:
        parts = [part for extractor in self._extractors if (part := extractor.close())]
        railed = (self._peaks >= self._rail) * np.uint8(RAILED)
        self._peaks[:] = 0
        if len(parts) < len(self._extractors):
            return None
        faults = np.concatenate([railed if faults is None else railed | faults for _, faults in parts])
        return np.concatenate([values for values, _ in parts]), faults if faults.any() else None
