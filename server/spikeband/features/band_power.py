"""Spiking-band power (Nason et al. 2020): band-pass, rectify, average."""

import numpy as np
from numpy.typing import ArrayLike
from pydantic import ValidationError

from spikeband.errors import SpikebandError
from spikeband.features.bin_clock import filled_clock
from spikeband.features.binner import Binner, Extractor
from spikeband.features.filters import Recipe, band_pass
from spikeband.protocol.wire import StreamFormat
from spikeband.settings import FeatureSettings
from spikeband.settings.mistakes import explain
from spikeband_kernels.accumulator import Accumulator
from spikeband_kernels.stage import Stage


def sbp(recipe: Recipe) -> Accumulator:
    """Or of a features stream, the plain mean."""
    return recipe.accumulator(recipe.spiking_band(), recipe.format.kind != "features", recipe.keep_every)


def wideband_sbp(recipe: Recipe) -> Accumulator:
    settings = recipe.settings
    return recipe.accumulator(
        band_pass(settings.wide_band_hz, settings.filter_order, recipe.format.rate_hz, "wide_band_hz")
    )


def power(recipe: Recipe, in_decibels: bool = False) -> Accumulator:
    squares = sbp(recipe)
    squares.measure_power(in_decibels)
    return squares


def log_power(recipe: Recipe) -> Accumulator:
    return power(recipe, in_decibels=True)


def binned(stage: Stage, extractor: Extractor, recipe: Recipe, features: int = 1) -> Binner:
    clock = filled_clock(recipe.settings.bin_s, recipe.format.rate_hz, recipe.keep_every, recipe.delay)
    return Binner(recipe.blanked(stage), extractor, clock, recipe.format.channels * features, recipe.keep_every)


class SpikeBandPower:
    """Spiking-band power of one continuous stream, fed in blocks of any length.

    `scale` is µV per unit of input. `keep_hz=2000` averages only that many samples a second, as
    the paper did. `band_limited` input is only rectified and averaged. `kernel` names a vector
    path, and defaults to the fastest.

    Raises:
        SpikebandError: If the band does not fit the sample rate, or another value is impossible.

    Example:
        >>> sbp = SpikeBandPower(channels=96, rate_hz=30_000, scale=0.25)
        >>> microvolts = sbp.process(samples)  # (samples, 96) in, (bins, 96) out
    """

    def __init__(
        self,
        channels: int,
        rate_hz: float,
        *,
        bin_s: float = 0.05,
        band_hz: tuple[float, float] = (300.0, 1000.0),
        filter_order: int = 2,
        keep_hz: float | None = None,
        scale: float = 1.0,
        band_limited: bool = False,
        kernel: str | None = None,
    ) -> None:
        try:
            settings = FeatureSettings(bin_s=bin_s, band_hz=band_hz, filter_order=filter_order, keep_hz=keep_hz)
        except ValidationError as error:
            raise SpikebandError(explain(error)) from None
        kind = "band" if band_limited else "broadband"
        format = StreamFormat("neural", kind, float(rate_hz), np.asarray(channels).item(), "float32", float(scale))
        recipe = Recipe(format, settings, path=kernel)
        accumulator = sbp(recipe)
        self._binner = binned(accumulator, accumulator, recipe)
        self._binner.add(0, np.empty((0, format.channels), np.float32))
        self._no_bins = np.empty((0, format.channels), np.float32)

    def process(self, block: ArrayLike) -> np.ndarray:
        """(samples, channels) in; (completed bins, channels) of float32 out.

        A channel's bin is not finite if one of its samples was not. The next bin is right again.
        """
        binner = self._binner
        start = binner.next_sample
        try:
            bins = binner.add(start, block)  # type: ignore[arg-type]
        except (TypeError, ValueError):
            bins = None
        if bins is None:
            binner.next_sample = start
            bins = binner.add(start, self._converted(block))
        return np.array([each.values for each in bins]) if bins else self._no_bins

    def _converted(self, block: ArrayLike) -> np.ndarray:
        samples, channels = np.asarray(block), self._binner.width
        if samples.ndim != 2 or samples.shape[1] != channels or samples.dtype.kind not in "iuf":
            raise SpikebandError(
                f"expected real numbers of shape (samples, {channels}), not {samples.dtype} of {samples.shape}"
            )
        return np.ascontiguousarray(samples, np.int16 if samples.dtype == np.int16 else np.float32)
