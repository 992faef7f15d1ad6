# cython: boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False, auto_pickle=False
"""One bin's running mean of filtered, rectified samples. See accumulator.pyi for the interface."""

from cpython.buffer cimport PyBUF_RECORDS_RO, PyBuffer_IsContiguous, PyBuffer_Release, PyObject_GetBuffer
from libc.math cimport INFINITY, NAN, isfinite, sqrt
from libc.stdint cimport int16_t, int64_t, uint8_t, uint64_t, uintptr_t
from libc.string cimport memcpy

import numpy as np


cdef extern from "band_power.h" nogil:
    enum:
        SB_MAX_SECTIONS, SB_GROUP, SB_MAX_TILE, SB_SUM, SB_PEAK, SB_LAST, SB_BEFORE_LAST, SB_SECTION_ROWS
        SB_THRESHOLD, SB_WAS_OVER, SB_LEVEL, SB_ENERGY, SB_CROSSINGS

    ctypedef struct sb_filter:
        size_t channels
        int sections
        int high_pass
        int rectify
        int measure
        float damping[8]
        float spring[8]
        float *state

    ctypedef void (*sb_path)(const sb_filter *, const char *, int, size_t, const float *) noexcept nogil
    sb_path sb_find_path(const char *name)
    float *sb_cell(const sb_filter *, size_t channel, int row)
    uint64_t sb_flush_denormals()
    void sb_restore_denormals(uint64_t mode)


cdef enum:
    # The float32 sums move into float64 after this many samples, counted from the bin's start so
    # that the rounding does not depend on where blocks end.
    CARRY_EVERY = 512
    FAULT_NON_FINITE = 1
    FAULT_RAILED = 2

NON_FINITE = FAULT_NON_FINITE
RAILED = FAULT_RAILED
MAX_SECTIONS = SB_MAX_SECTIONS
PATHS = tuple([name for name in ("avx512", "avx2", "portable") if sb_find_path(name.encode()) != NULL])


cdef class Accumulator:
    cdef sb_filter filter
    cdef sb_path run
    cdef float weight[SB_MAX_TILE]
    cdef float[::1] memory
    cdef double[::1] total
    cdef float[::1] means
    cdef uint8_t[::1] fault, unsettled, has_varied
    cdef object means_array, fault_array
    cdef bint any_unsettled, busy
    cdef double gain, scale, rail
    cdef int64_t keep_every, until_kept, uncarried, kept
    cdef readonly int64_t remaining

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
        self.filter.channels = channels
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

    def count_crossings(self, const double[::1] thresholds not None):
        cdef size_t channel
        if <size_t>thresholds.shape[0] != self.filter.channels:
            raise ValueError("needs a threshold for each channel")
        for channel in range(self.filter.channels):
            sb_cell(&self.filter, channel, SB_THRESHOLD)[0] = thresholds[channel] / (self.gain * self.scale)
        self.filter.measure = SB_CROSSINGS

    def expect(self, int64_t samples):
        self.remaining = samples

    def restart(self, int64_t until_kept):
        self.until_kept = until_kept
        self.unsettled[:] = 1
        self.any_unsettled = True

    def add(self, block, Py_ssize_t start):
        cdef Py_buffer view
        cdef const char *code
        cdef Py_ssize_t count
        if self.busy:
            raise RuntimeError("one stream's samples cannot be added from two threads at once")
        PyObject_GetBuffer(block, &view, PyBUF_RECORDS_RO)
        try:
            code = view.format + (view.format[0] in b"@=<")
            if not (view.ndim == 2 and <size_t>view.shape[1] == self.filter.channels
                    and code[0] in b"hf" and code[1] == 0 and PyBuffer_IsContiguous(&view, b"C")):
                raise TypeError("needs a C-contiguous int16 or float32 array of (samples, channels)")
            if not 0 <= start <= view.shape[0]:
                raise IndexError("start lies outside the block")
            count = min(view.shape[0] - start, self.remaining)
            if count > 0:
                self.busy = True
                with nogil:
                    self.add_rows(<const char *>view.buf + start * view.shape[1] * view.itemsize,
                                  view.itemsize, count)
                self.busy = False
        finally:
            PyBuffer_Release(&view)
        return start + count if self.remaining == 0 else -1

    cdef void add_rows(self, const char *rows, Py_ssize_t itemsize, int64_t count) noexcept nogil:
        cdef int64_t tile
        cdef uint64_t mode = sb_flush_denormals()
        if self.any_unsettled:
            self.settle(rows, itemsize)
        self.remaining -= count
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
        cdef int16_t counts
        cdef float level
        cdef int k
        for channel in range(self.filter.channels):
            if not self.unsettled[channel]:
                continue
            if itemsize == 4:
                memcpy(&level, row + 4 * channel, 4)
            else:
                memcpy(&counts, row + 2 * channel, 2)
                level = counts
            sb_cell(&self.filter, channel, SB_LAST)[0] = level
            sb_cell(&self.filter, channel, SB_BEFORE_LAST)[0] = level
            sb_cell(&self.filter, channel, SB_WAS_OVER)[0] = 0
            for k in range(2 * self.filter.sections):
                sb_cell(&self.filter, channel, SB_SECTION_ROWS + k)[0] = 0
            self.unsettled[channel] = 0
        self.any_unsettled = False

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
        cdef size_t channel
        cdef double per_sample = self.gain / self.kept if self.kept else NAN
        cdef double mean
        cdef float *peak
        cdef uint8_t fault, faults = 0
        cdef bint is_count = self.filter.measure == SB_CROSSINGS
        self.carry()
        for channel in range(self.filter.channels):
            peak = sb_cell(&self.filter, channel, SB_PEAK)
            mean = self.total[channel] * per_sample
            if self.filter.measure == SB_ENERGY:
                mean = sqrt(mean * self.gain)
            self.means[channel] = <float>(self.total[channel] if is_count else mean * self.scale)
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
        if not self.kept:
            return None
        self.kept = 0
        return self.means_array.copy(), (self.fault_array.copy() if faults else None)
