"""Cuts a numbered stream of samples into bins, whatever the feature and however the blocks fall."""

import math
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from spikeband.features.bin_clock import BinClock
from spikeband.protocol.quality import Flag, Flags
from spikeband.protocol.wire import Spans
from spikeband_kernels.accumulator import NON_FINITE, RAILED
from spikeband_kernels.blanker import Blanker
from spikeband_kernels.stage import Stage

MOST_BLANKED = 0.75  # of a bin's samples
MISSING = 4  # fewer than half of the bin's samples arrived, or too many were blanked
CALIBRATING = 8  # a threshold or the reference is not set yet
# The guard adds these two. They are its verdict and no part of the data, so they are never stored.
SUSPECT = 16  # this channel is unlike what it was in training
UNSOUND = 32  # the whole array is
FAILED = 64  # a plug-in gave no value for this bin
FAULT_FLAGS = {
    NON_FINITE: Flag.NON_FINITE,
    RAILED: Flag.RAILED,
    CALIBRATING: Flag.CALIBRATING,
    SUSPECT: Flag.OUT_OF_RANGE,
    FAILED: Flag.PLUGIN_FAULT,
}
GUARD_MARKS = np.uint8(SUSPECT | UNSOUND)


def fault_flags(faults: np.ndarray) -> Flags:
    """The flags for these features' faults."""
    bits = np.bitwise_or.reduce(faults)
    return tuple(flag for bit, flag in FAULT_FLAGS.items() if bits & bit)


Closed = tuple[np.ndarray, np.ndarray | None]  # a bin's values and faults


class Extractor(Protocol):
    """What makes features of the samples that the intake has had. `Accumulator` documents the methods."""

    def restart(self, until_kept: int) -> None: ...
    def close(self) -> Closed | None: ...


class Bin(NamedTuple):
    number: int
    values: np.ndarray  # float32, one a feature
    faults: np.ndarray | None  # uint8 fault bits, one a feature; None if there are none
    flags: Flags
    expires: float = math.inf  # the wall-clock time from which it is stale
    blanked: float = 0.0  # the share of its samples that were left out for stimulation


class Binner:
    """Samples may skip forward but never go back: a restarted source needs a new binner."""

    def __init__(self, intake: Stage, extractor: Extractor, clock: BinClock, width: int, keep_every: int = 1) -> None:
        self.intake, self.extractor = intake, extractor
        self.clock, self.width, self._keep_every = clock, width, keep_every
        self.next_sample = -1
        self.open_bin = 0
        self._end = 0  # the first sample of the bin after the open one
        self._absent = 0
        self._flags: Flags = ()
        self._blanked = 0.0  # the share, in the bin that was closed last

    def leave_out(self, spans: Spans) -> None:
        """Blank these samples, as far as they are still to come."""
        if not isinstance(self.intake, Blanker):
            self.intake = Blanker(self.intake, math.inf, 0, 0, 1)
            self.intake.restart(max(self.next_sample, 0))
        self.intake.leave_out(spans)

    def add(self, first_sample: int, samples: np.ndarray) -> Sequence[Bin]:
        """The bins that these samples complete."""
        bins = [] if first_sample == self.next_sample else self._skip_to(first_sample)
        self.next_sample = first_sample + len(samples)
        row = self.intake.add(samples, 0)
        while row >= 0:
            self._close(bins)
            self.open_next()
            row = self.intake.add(samples, row) if row < len(samples) else -1
        return bins

    @property
    def is_whole(self) -> bool:
        """Whether the open bin has had all of its samples so far."""
        return not (self._absent or self._flags)

    def open_next(self) -> None:
        self.open_bin, self._flags = self.open_bin + 1, ()
        start, self._end = self._end, self.clock.start(self.open_bin + 1)
        self.intake.expect(self._end - start)

    def _skip_to(self, sample: int) -> list[Bin]:
        bins: list[Bin] = []
        is_start = self.next_sample < 0
        if not is_start:
            self._absent += min(sample, self._end) - self.next_sample
            self._flags = (Flag.GAP,)
        if is_start or sample >= self._end:
            self._close(bins)
            self.open_bin = self.clock.bin_of(sample)
            self._end = self.clock.start(self.open_bin + 1)
            self._absent = sample - self.clock.start(self.open_bin)
            if self._absent:
                self._flags = (Flag.PARTIAL,) if is_start else (Flag.GAP,)
            elif not is_start and not bins:
                # Whole bins were lost and no other, so this is the only bin that can say so.
                self._flags = (Flag.AFTER_GAP,)
        self.intake.expect(self._end - sample)
        self.extractor.restart(-sample % self._keep_every)
        if isinstance(self.intake, Blanker):
            self.intake.restart(sample)
        return bins

    def close(self) -> Closed | None:
        """The open bin's values and faults, or None if it had no samples. `bin_of` makes a bin of them."""
        closed, blanked = self.extractor.close(), 0
        if isinstance(self.intake, Blanker):
            blanked, self.intake.blanked = self.intake.blanked, 0
        elif not self._absent:
            return closed
        samples = float(self.clock.samples_per_bin)
        self._blanked = min(blanked / samples, 1.0)
        if blanked and (closed is None or blanked + self._absent > MOST_BLANKED * samples):
            self._flags += (Flag.BLANKED,)
            closed = closed or (np.full(self.width, np.nan, np.float32), None)
        if closed and (Flag.BLANKED in self._flags or 2 * self._absent > samples):
            values, faults = closed
            return values, np.full(len(values), MISSING, np.uint8) | (0 if faults is None else faults)
        return closed

    def bin_of(self, closed: Closed, expires: float = math.inf) -> Bin:
        return Bin(self.open_bin, *closed, self._flags, expires, self._blanked)

    def _close(self, bins: list[Bin]) -> None:
        if closed := self.close():
            bins.append(self.bin_of(closed))
        self._absent, self._flags = 0, ()
