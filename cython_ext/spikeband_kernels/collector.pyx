# cython: boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False, auto_pickle=False
"""Keeps a bin's samples as they are. See collector.pyi for the interface."""

from libc.stdint cimport int16_t, int64_t
from libc.string cimport memcpy

from spikeband_kernels.stage cimport Stage

import numpy as np


cdef class Collector(Stage):
    cdef float[:, ::1] rows
    cdef Py_ssize_t count

    def __init__(self, Py_ssize_t channels, Py_ssize_t most_rows):
        self.channels, self.rows = channels, np.empty((most_rows, channels), np.float32)

    def restart(self, until_kept):
        pass

    def settle_again(self):
        pass

    def close(self):
        count, self.count = self.count, 0
        return (np.array(self.rows[:count]), None) if count else None

    cdef void add_rows(self, const char *rows, Py_ssize_t itemsize, int64_t count) noexcept nogil:
        cdef Py_ssize_t at, kept = min(count, self.rows.shape[0] - self.count)
        cdef float *out = &self.rows[0, 0] + self.count * self.channels
        cdef int16_t value
        self.remaining -= count
        self.count += kept
        if itemsize == 4:
            memcpy(out, rows, 4 * kept * self.channels)
            return
        for at in range(kept * self.channels):
            memcpy(&value, rows + 2 * at, 2)
            out[at] = value
