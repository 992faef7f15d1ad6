"""Spiking-band power (Nason et al. 2020): band-pass, rectify, average."""

import numpy as np
from numpy.typing import ArrayLike
from pydantic import ValidationError
from scipy import signal

from spikeband.errors import SpikebandError
from spikeband.features.bin_clock import exact, filled_clock
from spikeband.features.binner import Binner
from spikeband.protocol.wire import StreamFormat
from spikeband.settings import FeatureSettings
from spikeband.settings.mistakes import explain
from spikeband_kernels.accumulator import Accumulator


def band_pass(
    band_hz: tuple[float, float], order: int, rate_hz: float, key: str = "band_hz"
) -> tuple[list[tuple[float, float]], float]:
    """Each section's (a1, a2), and the gain, of MATLAB's butter(order, band): 2 · order poles."""
    if band_hz[1] >= rate_hz / 2:
        raise SpikebandError(
            f"{key} reaches {band_hz[1]:g} Hz, which is not below the Nyquist frequency of a "
            f"{rate_hz:g} Hz stream. If the stream is already band-limited, its kind is 'band'"
        )
    zeros, poles, gain = signal.butter(order, band_hz, "bandpass", fs=rate_hz, output="zpk")
    if gain < 1e-28:
        raise SpikebandError(f"{key} is too narrow for filter_order = {order} at {rate_hz:g} Hz")
    return [(a1, a2) for a1, a2 in signal.zpk2sos(zeros, poles, gain)[:, 4:]], gain


def kept_every(format: StreamFormat, settings: FeatureSettings) -> int:
    if format.kind == "features" or not settings.keep_hz:
        return 1
    return max(1, exact(format.rate_hz) // exact(settings.keep_hz))


def mean_binner(
    format: StreamFormat, settings: FeatureSettings, rail: float = np.inf, path: str | None = None
) -> Binner:
    """SBP of a broadband or band stream, or the plain mean of a features stream."""
    poles: list[tuple[float, float]] = []
    gain, rectify, keep_every = 1.0, format.kind != "features", kept_every(format, settings)
    if format.kind == "broadband":
        poles, gain = band_pass(settings.band_hz, settings.filter_order, format.rate_hz)
    clock = filled_clock(settings.bin_s, format.rate_hz, keep_every)
    scale = abs(format.scale) if rectify else format.scale
    extractor = Accumulator(format.channels, poles, gain, scale, rectify, keep_every, rail, path)
    return Binner(extractor, clock, format.channels, keep_every)


class SpikeBandPower:
    """Spiking-band power of one continuous stream, fed in blocks of any length.

    `scale` is µV per unit of input. `keep_hz=2000` averages only that many samples a second, as
    the paper did. `band_limited` input is only rectified and averaged. `kernel` names a vector
    path, and defaults to the fastest.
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
        self._binner = mean_binner(format, settings, path=kernel)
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
