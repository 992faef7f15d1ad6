"""Cuts a numbered stream of samples into bins, whatever the feature and however the blocks fall."""

import math
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from spikeband.features.bin_clock import BinClock
from spikeband.protocol.quality import Flag, Flags
from spikeband_kernels.accumulator import NON_FINITE, RAILED

MISSING = 4  # fewer than half of the bin's samples arrived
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


class Extractor(Protocol):
    """One feature's per-sample work. `Accumulator` documents the methods."""

    @property
    def remaining(self) -> int: ...
    def expect(self, samples: int) -> None: ...
    def restart(self, until_kept: int) -> None: ...
    def add(self, block: np.ndarray, start: int) -> int: ...
    def close(self) -> tuple[np.ndarray, np.ndarray | None] | None: ...


class Bin(NamedTuple):
    number: int
    values: np.ndarray  # float32, one a feature
    faults: np.ndarray | None  # uint8 fault bits, one a feature; None if there are none
    flags: Flags
    expires: float = math.inf  # the wall-clock time from which it is stale


class Binner:
    """Samples may skip forward but never go back: a restarted source needs a new binner."""

    def __init__(self, extractor: Extractor, clock: BinClock, width: int, keep_every: int = 1) -> None:
        self.extractor, self.clock, self.width, self._keep_every = extractor, clock, width, keep_every
        self.next_sample = -1
        self.open_bin = 0
        self._end = 0  # the first sample of the bin after the open one
        self._absent = 0
        self._flags: Flags = ()

    def add(self, first_sample: int, samples: np.ndarray) -> Sequence[Bin]:
        """The bins that these samples complete."""
        bins = [] if first_sample == self.next_sample else self._skip_to(first_sample)
        self.next_sample = first_sample + len(samples)
        row = self.extractor.add(samples, 0)
        while row >= 0:
            self._close(bins)
            self.open_next()
            row = self.extractor.add(samples, row) if row < len(samples) else -1
        return bins

    @property
    def is_whole(self) -> bool:
        """Whether the open bin has had all of its samples so far."""
        return not (self._absent or self._flags)

    def open_next(self) -> None:
        self.open_bin += 1
        start, self._end = self._end, self.clock.start(self.open_bin + 1)
        self.extractor.expect(self._end - start)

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
        self.extractor.expect(self._end - sample)
        self.extractor.restart(-sample % self._keep_every)
        return bins

    def _close(self, bins: list[Bin]) -> None:
        if closed := self.extractor.close():
            values, faults = closed
            if self._absent and 2 * self._absent > self.clock.samples_per_bin:
                faults = np.full(len(values), MISSING, np.uint8) | (0 if faults is None else faults)
            bins.append(Bin(self.open_bin, values, faults, self._flags))
        self._absent, self._flags = 0, ()
