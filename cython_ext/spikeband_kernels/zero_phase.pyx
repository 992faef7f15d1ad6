# cython: boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False, auto_pickle=False
"""Filtering forward and then backward, a little late. See zero_phase.pyi for the interface."""

from libc.stdint cimport int64_t, uint64_t
from libc.string cimport memcpy, memmove

from spikeband_kernels.accumulator cimport (
    CARRY_EVERY, SB_GROUP, SB_MAX_TILE, SB_OUTPUT, Accumulator, sb_flush_denormals, sb_restore_denormals
)
from spikeband_kernels.rows cimport aligned_zeros, sb_weighted_sum

import numpy as np


cdef class ZeroPhase(Accumulator):
    cdef Accumulator forward
    cdef float[::1] taps
    cdef float[:, :, ::1] history  # (groups, rows, channels of a group), so that one group's stays in cache
    cdef float[:, ::1] filtered
    cdef Py_ssize_t oldest, held  # the rows of the history that are still needed
    cdef ZeroPhase sharer  # the next of those that take this one's filtered samples
    cdef bint is_fed  # by another's filter
    cdef object faults  # those of the last bin's samples before the filter

    def __init__(self, Accumulator forward not None, taps, bint rectify, int64_t keep_every=1, path=None):
        if not len(taps):
            raise ValueError("needs a tap")
        Accumulator.__init__(self, forward.channels, [], 1, forward.scale, rectify, keep_every, path=path)
        self.forward, self.taps = forward, np.float32(taps * forward.gain)
        self.history = aligned_zeros(((self.channels - 1) // SB_GROUP + 1, 2 * len(taps) + SB_MAX_TILE, SB_GROUP))
        self.filtered = aligned_zeros((SB_MAX_TILE, self.channels))
        forward.filter.measure = SB_OUTPUT
        forward.filter.output, forward.filter.output_rows = &self.history[0, 0, 0], self.history.shape[1]

    def restart(self, int64_t until_kept):
        Accumulator.restart(self, until_kept)
        self.oldest = self.held = 0

    def settle_again(self):
        self.forward.settle_again()

    cdef void add_rows(self, const char *rows, Py_ssize_t itemsize, int64_t count) noexcept nogil:
        cdef Py_ssize_t tile, ready, row, group, taps = self.taps.shape[0]
        cdef float[SB_MAX_TILE * SB_GROUP] sums
        if self.is_fed:
            return
        cdef uint64_t mode = sb_flush_denormals()
        while count:
            tile = min(count, <int64_t>SB_MAX_TILE, CARRY_EVERY - self.forward.uncarried)
            if self.oldest + self.held + tile > self.history.shape[1]:
                for group in range(self.history.shape[0]):
                    memmove(&self.history[group, 0, 0], &self.history[group, self.oldest, 0], 4 * self.held * SB_GROUP)
                self.oldest = 0
            self.forward.filter.output = &self.history[0, self.oldest + self.held, 0]
            self.forward.add_rows(rows, itemsize, tile)
            ready = max(0, self.held + tile - taps + 1)
            for group in range(self.history.shape[0]):
                sb_weighted_sum(sums, &self.taps[0], &self.history[group, self.oldest, 0], taps, SB_GROUP, ready * SB_GROUP)
                for row in range(ready):
                    memcpy(&self.filtered[row, group * SB_GROUP], &sums[row * SB_GROUP],
                           4 * min(<Py_ssize_t>SB_GROUP, self.channels - group * SB_GROUP))
            if ready:
                self.accumulate(<const char *>&self.filtered[0, 0], ready)
            self.remaining -= tile - ready
            self.oldest, self.held = self.oldest + ready, self.held + tile - ready
            rows, count = rows + tile * self.channels * itemsize, count - tile
        sb_restore_denormals(mode)

    cdef void accumulate(self, const char *filtered, int64_t count) noexcept nogil:
        Accumulator.add_rows(self, filtered, 4, count)
        if self.sharer is not None:
            self.sharer.accumulate(filtered, count)

    cdef void skip(self, int64_t count) noexcept nogil:
        self.forward.skip(count)
        self.remaining -= count
        self.skipped += count

    def close(self):
        if not self.is_fed:
            before = self.forward.close()
            self.faults = None if before is None else before[1]
        if self.sharer is not None:
            self.sharer.faults = self.faults
        closed = Accumulator.close(self)
        if closed is None or self.faults is None:
            return closed
        return closed[0], self.faults if closed[1] is None else self.faults | closed[1]


def share_filters(stages):
    cdef ZeroPhase stage, earlier
    last = {}
    for stage in stages:
        design = bytes(stage.taps), stage.forward.filter.high_pass
        if design in last:
            earlier = last[design]
            earlier.sharer, stage.is_fed = stage, True
        last[design] = stage
