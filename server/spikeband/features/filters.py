"""The Butterworth filters in front of the features, causal or with a look-ahead (Masse et al. 2014)."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import signal

from spikeband.errors import SpikebandError
from spikeband.features.bin_clock import exact
from spikeband.features.calls import Caller, in_line
from spikeband.protocol.wire import StreamFormat
from spikeband.settings.features import Calibration, FeatureSettings, ReferenceFit
from spikeband_kernels.accumulator import Accumulator
from spikeband_kernels.blanker import Blanker
from spikeband_kernels.stage import Stage
from spikeband_kernels.zero_phase import ZeroPhase

LEVEL_EVERY_S = 0.002  # how often blanking looks at each channel's level, which it follows within about 16 ms
OnCalibrated = Callable[[Calibration | ReferenceFit], None]


class Design(NamedTuple):
    poles: list[tuple[float, float]]  # each section's (a1, a2); none for no filter
    gain: float = 1.0
    is_high_pass: bool = False

    def sections(self) -> np.ndarray:
        """As SciPy takes them."""
        sections = np.array([[*((1, -2, 1) if self.is_high_pass else (1, 0, -1)), 1, *each] for each in self.poles])
        sections[0, :3] *= self.gain
        return sections


def band_pass(band_hz: tuple[float, float], order: int, rate_hz: float, key: str = "band_hz") -> Design:
    """MATLAB's butter(order, band), which has 2 · order poles."""
    if band_hz[1] >= rate_hz / 2:
        raise SpikebandError(
            f"{key} reaches {band_hz[1]:g} Hz, which is not below the Nyquist frequency of a "
            f"{rate_hz:g} Hz stream. If the stream is already band-limited, its kind is 'band'"
        )
    zeros, poles, gain = signal.butter(order, band_hz, "bandpass", fs=rate_hz, output="zpk")
    if gain < 1e-28:
        raise SpikebandError(f"{key} is too narrow for filter_order = {order} at {rate_hz:g} Hz")
    return Design([(a1, a2) for a1, a2 in signal.zpk2sos(zeros, poles, gain)[:, 4:]], gain)


def high_pass(cutoff_hz: float, rate_hz: float) -> Design:
    if cutoff_hz >= rate_hz / 2:
        raise SpikebandError(f"tcr_high_pass_hz is not below the Nyquist frequency of a {rate_hz:g} Hz stream")
    (gain, *_), (_, a1, a2) = signal.butter(2, cutoff_hz, "highpass", fs=rate_hz)
    return Design([(a1, a2)], gain, is_high_pass=True)


class Recipe(NamedTuple):
    """What an extractor is built from."""

    format: StreamFormat
    settings: FeatureSettings
    rail: float = np.inf
    on_calibrated: OnCalibrated = lambda _: None
    path: str | None = None
    call: Caller = in_line

    @property
    def keep_every(self) -> int:
        if self.format.kind == "features" or not self.settings.keep_hz:
            return 1
        return max(1, exact(self.format.rate_hz) // exact(self.settings.keep_hz))

    @property
    def delay(self) -> int:
        """The look-ahead in samples."""
        return round(self.settings.lookahead_s * self.format.rate_hz) * (self.format.kind == "broadband")

    def blanked(self, stage: Stage) -> Stage:
        """The stage, behind whatever [blank] asks for. A features stream was blanked where it was made."""
        blank, format = self.settings.blank, self.format
        if blank.above_uv is None or format.kind == "features":
            return stage
        before, after = (math.ceil(exact(each) * exact(format.rate_hz)) for each in (blank.before_s, blank.after_s))
        level_every = max(1, round(LEVEL_EVERY_S * format.rate_hz))
        return Blanker(stage, blank.above_uv / abs(format.scale), before, after, level_every)

    def spiking_band(self) -> Design:
        if self.format.kind != "broadband":
            return Design([])
        return band_pass(self.settings.band_hz, self.settings.filter_order, self.format.rate_hz)

    def accumulator(self, design: Design, rectify: bool = True, keep_every: int = 1) -> Accumulator:
        format, (poles, gain, is_high_pass) = self.format, design
        scale = format.scale if format.kind == "features" else abs(format.scale)
        every = 1 if self.delay else keep_every
        causal = Accumulator(format.channels, poles, gain, scale, rectify, every, self.rail, self.path, is_high_pass)
        if not self.delay:
            return causal
        response = signal.sosfilt(design.sections(), signal.unit_impulse(self.delay + 1))
        return ZeroPhase(causal, response, rectify, keep_every, self.path)
