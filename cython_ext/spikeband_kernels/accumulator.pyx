# cython: boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False, auto_pickle=False
"""One bin's running mean of filtered, rectified samples. See accumulator.pyi for the interface."""

from libc.math cimport INFINITY, NAN, isfinite, log10, sqrt
from libc.stdint cimport int64_t, uint8_t, uint64_t, uintptr_t

import numpy as np


cdef enum:
    FAULT_NON_FINITE = 1
    FAULT_RAILED = 2

cdef double QUIETEST = 1e-9  # µV², so that a flat channel has a level in decibels

NON_FINITE = FAULT_NON_FINITE
RAILED = FAULT_RAILED
MAX_SECTIONS = SB_MAX_SECTIONS
PATHS = tuple([name for name in ("avx512", "avx2", "portable") if sb_find_path(name.encode()) != NULL])


cdef class Accumulator(Stage):
    def __init__(self, Py_ssize_t channels, poles, double gain, double scale, bint rectify,
                 int64_t keep_every=1, double rail=INFINITY, path=None, bint high_pass=False):
        if channels < 1 or keep_every < 1 or len(poles) > SB_MAX_SECTIONS:
            raise ValueError(f"needs a channel, keep_every >= 1 and at most {SB_MAX_SECTIONS} sections")
        if high_pass and len(poles) != 1:
            raise ValueError("a high-pass has one section")
        self.run = sb_find_path((path or PATHS[0]).encode())
        if self.run == NULL:
            raise ValueError(f"this processor runs the kernels {', '.join(PATHS)}, not {path}")
        for section, (a1, a2) in enumerate(poles):
            self.filter.damping[section] = a2
            self.filter.spring[section] = -(1 + a1 + a2)
        self.filter.channels = self.channels = channels
        self.filter.sections = len(poles)
        self.filter.rectify, self.filter.high_pass, self.filter.measure = rectify, high_pass, SB_LEVEL
        groups = (channels + SB_GROUP - 1) // SB_GROUP
        self.memory = np.zeros((groups * (SB_SECTION_ROWS + 2 * len(poles)) + 1) * SB_GROUP, np.float32)
        self.filter.state = <float *>((<uintptr_t>&self.memory[0] + 63) & ~(<uintptr_t>63))
        self.total = np.zeros(channels)
        self.means = self.means_array = np.zeros(channels, np.float32)
        self.fault = self.fault_array = np.zeros(channels, np.uint8)
        self.unsettled = np.ones(channels, np.uint8)
        self.has_varied = np.zeros(channels, np.uint8)
        self.any_unsettled = True
        self.gain, self.scale, self.rail, self.keep_every = gain, scale, rail, keep_every
        for i in range(SB_MAX_TILE):
            self.weight[i] = 1

    def measure_rms(self):
        self.filter.measure = SB_ENERGY

    def measure_power(self, bint in_decibels):
        self.filter.measure, self.is_power, self.is_decibels = SB_ENERGY, True, in_decibels

    def count_crossings(self, const double[::1] thresholds not None, bint is_inverted=False):
        cdef size_t channel
        if <size_t>thresholds.shape[0] != self.filter.channels:
            raise ValueError("needs a threshold for each channel")
        for channel in range(self.filter.channels):
            sb_cell(&self.filter, channel, SB_THRESHOLD)[0] = thresholds[channel] / (self.gain * self.scale)
        self.filter.measure, self.filter.sign = SB_CROSSINGS, -1 if is_inverted else 1

    def restart(self, int64_t until_kept):
        self.until_kept = until_kept
        self.settle_again()

    def settle_again(self):
        self.unsettled[:] = 1
        self.any_unsettled = True

    cdef void add_rows(self, const char *rows, Py_ssize_t itemsize, int64_t count) noexcept nogil:
        cdef int64_t tile
        cdef uint64_t mode = sb_flush_denormals()
        if self.any_unsettled:
            self.settle(rows, itemsize)
        if self.is_cut:
            self.splice(rows, itemsize)
        self.remaining -= count
        self.added += count
        while count:
            tile = min(count, <int64_t>SB_MAX_TILE, CARRY_EVERY - self.uncarried)
            self.choose_kept(tile)
            self.run(&self.filter, rows, itemsize == 4, tile, self.weight)
            rows += tile * self.filter.channels * itemsize
            count -= tile
            self.uncarried += tile
            if self.uncarried == CARRY_EVERY:
                self.carry()
        sb_restore_denormals(mode)

    cdef void skip(self, int64_t count) noexcept nogil:
        Stage.skip(self, count)
        self.skipped += count

    cdef void choose_kept(self, int64_t tile) noexcept nogil:
        cdef int64_t i
        if self.keep_every == 1:
            self.kept += tile
            return
        for i in range(tile):
            self.weight[i] = self.until_kept == 0
            self.kept += self.until_kept == 0
            self.until_kept = (self.until_kept or self.keep_every) - 1

    cdef void settle(self, const char *row, Py_ssize_t itemsize) noexcept nogil:
        """Put each unsettled channel at rest, as if its level had always been that of `row`."""
        cdef size_t channel
        cdef float level
        cdef int k
        for channel in range(self.filter.channels):
            if not self.unsettled[channel]:
                continue
            level = value_at(row, itemsize, channel)
            sb_cell(&self.filter, channel, SB_LAST)[0] = level
            sb_cell(&self.filter, channel, SB_BEFORE_LAST)[0] = level
            sb_cell(&self.filter, channel, SB_WAS_OVER)[0] = 0
            for k in range(2 * self.filter.sections):
                sb_cell(&self.filter, channel, SB_SECTION_ROWS + k)[0] = 0
            self.unsettled[channel] = 0
        self.any_unsettled = False

    cdef void splice(self, const char *row, Py_ssize_t itemsize) noexcept nogil:
        """Shift the filter's last two inputs to the level of `row`. It reads only differences, and so sees no step."""
        cdef size_t channel
        cdef float step
        cdef float *last
        for channel in range(self.filter.channels):
            last = sb_cell(&self.filter, channel, SB_LAST)
            step = value_at(row, itemsize, channel) - last[0]
            last[0] += step
            sb_cell(&self.filter, channel, SB_BEFORE_LAST)[0] += step
        self.is_cut = False

    cdef void carry(self) noexcept nogil:
        cdef size_t group = 0, lane, channels = self.filter.channels
        cdef double *total = &self.total[0]
        cdef float *sums
        while group < channels:
            sums = sb_cell(&self.filter, group, SB_SUM)
            for lane in range(min(<size_t>SB_GROUP, channels - group)):
                total[group + lane] += sums[lane]
                sums[lane] = 0
            group += SB_GROUP
        self.uncarried = 0

    def close(self):
        self.finish()
        if self.is_empty:
            return None
        return self.means_array.copy(), (self.fault_array.copy() if self.has_faults else None)

    cdef void finish(self) noexcept nogil:
        """Empty the bin into `means` and `fault`."""
        cdef size_t channel
        cdef double per_sample = self.gain / self.kept if self.kept else NAN
        cdef double whole_bin = 1 + <double>self.skipped / max(self.added, 1)  # a count stands for the skipped rows too
        cdef double mean, value
        cdef float *peak
        cdef uint8_t fault, faults = 0
        cdef bint is_count = self.filter.measure == SB_CROSSINGS
        self.carry()
        for channel in range(self.filter.channels):
            peak = sb_cell(&self.filter, channel, SB_PEAK)
            mean = self.total[channel] * per_sample
            if self.filter.measure == SB_ENERGY:
                mean = sqrt(mean * self.gain)
            value = self.total[channel] * whole_bin if is_count else mean * self.scale
            if self.is_power:
                value = 10 * log10(value * value + QUIETEST) if self.is_decibels else value * value
            self.means[channel] = <float>value
            fault = FAULT_RAILED if peak[0] >= self.rail else 0
            if not isfinite(self.means[channel]):
                fault = FAULT_NON_FINITE
                self.unsettled[channel] = self.any_unsettled = True
            elif is_count:
                pass
            elif mean > 1e-7 * peak[0]:
                self.has_varied[channel] = 1
            elif self.filter.sections and self.has_varied[channel] and peak[0] > 0:
                # Live before and now stuck at one level: a rail that the sample type does not show.
                fault = FAULT_RAILED
            self.fault[channel] = fault
            faults |= fault
            self.total[channel] = peak[0] = 0
        self.is_empty, self.has_faults, self.kept = not self.kept, faults, 0
        self.added = self.skipped = 0
