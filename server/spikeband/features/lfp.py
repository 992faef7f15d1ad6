"""The field potential at 1 kSps (Milekovic et al. 2019): a bin holds each channel's own samples in turn.

The paper references before it filters. Both steps are linear, so the decoder references afterwards
to the same effect, and a session keeps what any other choice of electrode or band would need.
"""

from collections.abc import Callable

import numpy as np
from scipy import signal

from spikeband.errors import SpikebandError
from spikeband.features.bin_clock import BinClock, filled_clock
from spikeband.features.binner import Binner, Closed
from spikeband.protocol.wire import StreamFormat
from spikeband.settings.features import LFP_RATE_HZ, FeatureSettings
from spikeband_kernels.accumulator import NON_FINITE, RAILED
from spikeband_kernels.decimator import Decimator

FILTER_RATE_HZ = 15_000
FILTER_S = 29 / FILTER_RATE_HZ  # from the first of 30 taps to the last
CUTOFF_HZ = 400


def binner(format: StreamFormat, settings: FeatureSettings, rail: float) -> Binner:
    if format.rate_hz < LFP_RATE_HZ:
        raise SpikebandError(f"the lfp feature needs at least {LFP_RATE_HZ:,} samples a second, not {format.rate_hz:g}")
    clock = filled_clock(settings.bin_s, format.rate_hz)
    extractor = FieldPotential(format, clock, settings.values_per_channel, rail, lambda: made.open_bin)
    made: Binner = Binner(extractor, extractor, clock, format.channels * settings.values_per_channel)
    return made


class FieldPotential(Decimator):
    """The low-pass filter's output at each millisecond's first sample."""

    def __init__(
        self, format: StreamFormat, clock: BinClock, outputs: int, rail: float, open_bin: Callable[[], int]
    ) -> None:
        step = max(1, round(format.rate_hz / FILTER_RATE_HZ))
        count = 1 + round(FILTER_S * format.rate_hz / step) if format.rate_hz > LFP_RATE_HZ else 1
        taps = signal.firwin(count, CUTOFF_HZ, fs=format.rate_hz / step) * format.scale
        super().__init__(format.channels, taps, step, int(clock.samples_per_bin) + 1, outputs)
        self._clock, self._milliseconds = clock, BinClock(1 / LFP_RATE_HZ, format.rate_hz)
        self._outputs, self._rail, self._open_bin = outputs, rail, open_bin

    def expect(self, samples: int) -> None:
        bin = self._open_bin()
        end, first = self._clock.start(bin + 1), bin * self._outputs
        self.choose([end - self._milliseconds.start(first + each) for each in range(self._outputs)])
        super().expect(samples)

    def close(self) -> Closed | None:
        if not (finished := self.finish()):
            return None
        values, peaks = finished
        faults = NON_FINITE * ~np.isfinite(values).all(axis=1)
        if self._rail < np.inf:
            faults |= RAILED * (peaks >= self._rail)
        return values.ravel(), np.repeat(faults.astype(np.uint8), self._outputs) if faults.any() else None
