"""The field potential at 1 kSps (Milekovic et al. 2019): a bin holds each channel's own samples in turn.

The paper references before it filters. Both steps are linear, so the decoder references afterwards
to the same effect, and a session keeps what any other choice of electrode or band would need.
"""

from collections.abc import Callable

import numpy as np
from scipy import signal

from spikeband.errors import SpikebandError
from spikeband.features.bin_clock import BinClock, filled_clock
from spikeband.features.binner import Binner
from spikeband.protocol.wire import StreamFormat
from spikeband.settings.features import LFP_RATE_HZ, FeatureSettings
from spikeband_kernels.accumulator import NON_FINITE, RAILED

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


class FieldPotential:
    """Keeps one bin of samples, aligned to the buffer's end, with the filter's history before it."""

    def __init__(
        self, format: StreamFormat, clock: BinClock, outputs: int, rail: float, open_bin: Callable[[], int]
    ) -> None:
        step = max(1, round(format.rate_hz / FILTER_RATE_HZ))
        taps = 1 + round(FILTER_S * format.rate_hz / step) if format.rate_hz > LFP_RATE_HZ else 1
        self._taps = signal.firwin(taps, CUTOFF_HZ, fs=format.rate_hz / step) * format.scale
        self._back = step * np.arange(taps)
        self._history = int(self._back[-1])
        self._buffer = np.zeros((self._history + int(clock.samples_per_bin) + 1, format.channels), np.float32)
        self._clock, self._milliseconds = clock, BinClock(1 / LFP_RATE_HZ, format.rate_hz)
        self._outputs, self._rail, self._open_bin = outputs, rail, open_bin
        self.remaining = 0
        self._filled = 0  # the rows up to here hold this bin's samples and their history; 0 if it has none
        self._is_settled = False

    def expect(self, samples: int) -> None:
        self.remaining = samples
        if not self._filled and self._history:
            self._buffer[-samples - self._history : -samples] = self._buffer[-self._history :].copy()

    def restart(self, until_kept: int) -> None:
        self._is_settled = False

    def add(self, block: np.ndarray, start: int) -> int:
        if count := min(len(block) - start, self.remaining):
            row = len(self._buffer) - self.remaining
            if not self._is_settled:
                self._buffer[self._filled : row], self._is_settled = block[start], True
            self._buffer[row : row + count] = block[start : start + count]
            self._filled, self.remaining = row + count, self.remaining - count
        return -1 if self.remaining else start + count

    def close(self) -> tuple[np.ndarray, np.ndarray | None] | None:
        if not self._filled:
            return None
        self._buffer[self._filled :], self._filled = self._buffer[self._filled - 1], 0
        bin = self._open_bin()
        end = self._clock.start(bin + 1)
        rows = np.array([self._milliseconds.start(bin * self._outputs + each) - end for each in range(self._outputs)])
        with np.errstate(invalid="ignore", over="ignore"):
            values = np.einsum("k,jkc->cj", self._taps, self._buffer[rows[:, None] - self._back]).astype(
                np.float32, order="C"
            )
        faults = NON_FINITE * ~np.isfinite(values).all(axis=1)
        if self._rail < np.inf:
            faults |= RAILED * (np.abs(self._buffer[rows[0] :]).max(axis=0) >= self._rail)
        return values.ravel(), np.repeat(faults.astype(np.uint8), self._outputs) if faults.any() else None
