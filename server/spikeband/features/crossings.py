"""Threshold crossings a bin (Nason et al. 2020), at a multiple of each channel's calibrated RMS."""

import numpy as np

from spikeband.errors import SpikebandError
from spikeband.features.band_power import sbp
from spikeband.features.binner import CALIBRATING
from spikeband.features.filters import Recipe, band_pass, high_pass
from spikeband.settings.features import Calibration, Feature
from spikeband_kernels.accumulator import Accumulator

NEVER_UV = 1e12  # the threshold of a channel that was faulty throughout its calibration


def broadband(recipe: Recipe) -> "Crossings":
    """Falls of the filtered signal below a negative threshold."""
    settings, rate_hz = recipe.settings, recipe.format.rate_hz
    if settings.tcr_low_pass_hz:
        band_hz = settings.tcr_high_pass_hz, settings.tcr_low_pass_hz
        design = band_pass(band_hz, settings.filter_order, rate_hz, "tcr_low_pass_hz")
    else:
        design = high_pass(settings.tcr_high_pass_hz, rate_hz)
    # The kernel counts rises, and its high-pass is negated already. So is the signal, by a negative scale.
    is_inverted = design.is_high_pass == (recipe.format.scale < 0)
    return Crossings(recipe.accumulator(design, rectify=False), "tcr", -settings.tcr_threshold_rms, recipe, is_inverted)


def low_bandwidth(recipe: Recipe) -> "Crossings":
    """Rises of the rectified spiking band above a threshold."""
    return Crossings(sbp(recipe), "lbtcr", recipe.settings.lbtcr_threshold_rms, recipe)


class Crossings:
    """Without a stored calibration it first measures the RMS, and gives flagged zeros meanwhile."""

    def __init__(
        self, counter: Accumulator, feature: Feature, multiple: float, recipe: Recipe, is_inverted: bool = False
    ) -> None:
        self.counter, self._multiple, self._recipe = counter, multiple, recipe
        self._feature, self._is_inverted = feature, is_inverted
        self._levels: list[np.ndarray] | None = None
        stream, channels, settings = recipe.format.stream, recipe.format.channels, recipe.settings
        stored = settings.stored_for(stream, (each for each in settings.calibrations if each.feature == feature))
        if not stored:
            self._levels = []
            counter.measure_rms()
        elif len(stored.rms_uv) != channels:
            raise SpikebandError(
                f"thresholds were set for {len(stored.rms_uv)} channels, but {stream!r} has {channels}"
            )
        else:
            counter.count_crossings(multiple * np.array(stored.rms_uv), is_inverted)

    def close(self) -> tuple[np.ndarray, np.ndarray | None] | None:
        closed, settings = self.counter.close(), self._recipe.settings
        if closed is None or self._levels is None:
            return closed
        rms, faults = closed
        self._levels.append(rms if faults is None else np.where(faults, np.nan, rms))
        if len(self._levels) >= round(settings.calibration_s / settings.bin_s):
            squares = np.square(self._levels, dtype=float)
            counts = np.isfinite(squares).sum(axis=0)
            level = np.where(counts, np.sqrt(np.nansum(squares, axis=0) / np.maximum(counts, 1)), NEVER_UV)
            self._levels = None
            self.counter.count_crossings(self._multiple * level, self._is_inverted)
            stream = self._recipe.format.stream
            self._recipe.on_calibrated(Calibration(stream=stream, feature=self._feature, rms_uv=level.tolist()))
        return np.zeros_like(rms), np.full(len(rms), CALIBRATING, np.uint8)
