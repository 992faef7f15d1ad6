"""Threshold crossings a bin (Nason et al. 2020), at a multiple of each channel's calibrated RMS."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import signal

from spikeband.errors import SpikebandError
from spikeband.features.band_power import band_pass, kept_every
from spikeband.features.binner import CALIBRATING
from spikeband.protocol.wire import StreamFormat
from spikeband.settings.features import Calibration, Feature, FeatureSettings
from spikeband_kernels.accumulator import Accumulator

OnCalibrated = Callable[[Calibration], None]
NEVER_UV = 1e12  # the threshold of a channel that was faulty throughout its calibration


class Recipe(NamedTuple):
    """What an extractor is built from."""

    format: StreamFormat
    settings: FeatureSettings
    rail: float
    on_calibrated: OnCalibrated
    path: str | None


def broadband(recipe: Recipe) -> "Crossings":
    """Falls of the high-passed signal below a negative threshold."""
    format, cutoff_hz = recipe.format, recipe.settings.tcr_high_pass_hz
    if cutoff_hz >= format.rate_hz / 2:
        raise SpikebandError(f"tcr_high_pass_hz is not below the Nyquist frequency of a {format.rate_hz:g} Hz stream")
    (gain, *_), (_, a1, a2) = signal.butter(2, cutoff_hz, "highpass", fs=format.rate_hz)
    counter = Accumulator(
        format.channels, [(a1, a2)], gain, abs(format.scale), False, 1, recipe.rail, recipe.path, True
    )
    return Crossings(counter, "tcr", -recipe.settings.tcr_threshold_rms, recipe, is_inverted=format.scale < 0)


def low_bandwidth(recipe: Recipe) -> "Crossings":
    """Rises of the rectified spiking band above a threshold."""
    format, settings = recipe.format, recipe.settings
    poles, gain = (
        band_pass(settings.band_hz, settings.filter_order, format.rate_hz) if format.kind != "band" else ([], 1.0)
    )
    keep_every = kept_every(format, settings)
    counter = Accumulator(format.channels, poles, gain, abs(format.scale), True, keep_every, recipe.rail, recipe.path)
    return Crossings(counter, "lbtcr", settings.lbtcr_threshold_rms, recipe)


class Crossings:
    """Without a stored calibration it first measures the RMS, and gives flagged zeros meanwhile."""

    def __init__(
        self, counter: Accumulator, feature: Feature, multiple: float, recipe: Recipe, is_inverted: bool = False
    ) -> None:
        self._counter, self._multiple, self._recipe = counter, multiple, recipe
        self._feature, self._is_inverted = feature, is_inverted
        self._levels: list[np.ndarray] | None = None
        stream, channels = recipe.format.stream, recipe.format.channels
        # A decoder for one stream does not bind that stream's name.
        stored = [each for each in recipe.settings.calibrations if each.feature == feature]
        stored = [each for each in stored if each.stream == stream or not recipe.settings.streams]
        if not stored:
            self._levels = []
            counter.measure_rms()
        elif len(stored[0].rms_uv) != channels:
            raise SpikebandError(
                f"thresholds were set for {len(stored[0].rms_uv)} channels, but {stream!r} has {channels}"
            )
        else:
            counter.count_crossings(multiple * np.array(stored[0].rms_uv))

    @property
    def remaining(self) -> int:
        return self._counter.remaining

    def expect(self, samples: int) -> None:
        self._counter.expect(samples)

    def restart(self, until_kept: int) -> None:
        self._counter.restart(until_kept)

    def add(self, block: np.ndarray, start: int) -> int:
        # A negative scale inverts the signal, and with it the direction of a spike.
        return self._counter.add(np.negative(block, dtype=np.float32) if self._is_inverted else block, start)

    def close(self) -> tuple[np.ndarray, np.ndarray | None] | None:
        closed, settings = self._counter.close(), self._recipe.settings
        if closed is None or self._levels is None:
            return closed
        rms, faults = closed
        self._levels.append(rms if faults is None else np.where(faults, np.nan, rms))
        if len(self._levels) >= round(settings.calibration_s / settings.bin_s):
            squares = np.square(self._levels, dtype=float)
            counts = np.isfinite(squares).sum(axis=0)
            level = np.where(counts, np.sqrt(np.nansum(squares, axis=0) / np.maximum(counts, 1)), NEVER_UV)
            self._levels = None
            self._counter.count_crossings(self._multiple * level)
            stream = self._recipe.format.stream
            self._recipe.on_calibrated(Calibration(stream=stream, feature=self._feature, rms_uv=level.tolist()))
        return np.zeros_like(rms), np.full(len(rms), CALIBRATING, np.uint8)
