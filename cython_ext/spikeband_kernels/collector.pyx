# cython: boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False, auto_pickle=False
"""Keeps a bin's samples as they are. See collector.pyi for the interface."""

from libc.stdint cimport int16_t, int64_t
from libc.string cimport memcpy

from spikeband_kernels.stage cimport Stage

import numpy as np


cdef class Collector(Stage):
    cdef float[:, ::1] rows
    cdef float[::1] shift  # what closes the steps at the bin's cuts so far
    cdef Py_ssize_t count
    cdef bint is_shifted

    def __init__(self, Py_ssize_t channels, Py_ssize_t most_rows):
        self.channels, self.rows = channels, np.empty((most_rows, channels), np.float32)
        self.shift = np.zeros(channels, np.float32)

    def restart(self, until_kept):
        pass

    def settle_again(self):
        pass

    def close(self):
        count, self.count, self.is_shifted = self.count, 0, False
        return (np.array(self.rows[:count]), None) if count else None

    cdef void add_rows(self, const char *rows, Py_ssize_t itemsize, int64_t count) noexcept nogil:
        cdef Py_ssize_t at, kept = min(count, self.rows.shape[0] - self.count)
        cdef float *out = &self.rows[0, 0] + self.count * self.channels
        cdef int16_t value
        if itemsize == 4:
            memcpy(out, rows, 4 * kept * self.channels)
        else:
            for at in range(kept * self.channels):
                memcpy(&value, rows + 2 * at, 2)
                out[at] = value
        if self.is_cut and self.count and kept:
            self.is_shifted = True
            for at in range(self.channels):
                self.shift[at] = self.rows[self.count - 1, at] - out[at]
        if self.is_shifted:
            for at in range(kept * self.channels):
                out[at] += self.shift[at % self.channels]
        self.remaining, self.count, self.is_cut = self.remaining - count, self.count + kept, False
