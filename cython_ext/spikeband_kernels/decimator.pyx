# cython: boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False, auto_pickle=False
"""A filter that is worked out only at chosen samples of a bin. See decimator.pyi for the interface."""

from libc.stdint cimport int64_t
from libc.string cimport memcpy, memmove

from spikeband_kernels.rows cimport sb_extremes, sb_precise_sum, sb_widen
from spikeband_kernels.stage cimport Stage

import numpy as np


cdef class Decimator(Stage):
    cdef float[:, ::1] rows  # one bin, aligned to the end, with the filter's history before it
    cdef float[:, ::1] outputs
    cdef float[::1] low, high
    cdef double[::1] taps
    cdef Py_ssize_t[::1] chosen
    cdef Py_ssize_t step, history, done
    cdef Py_ssize_t filled  # the rows up to here are this bin's and their history; 0 if it has none
    cdef bint is_settled

    def __init__(self, Py_ssize_t channels, taps, Py_ssize_t step, Py_ssize_t most_rows, Py_ssize_t outputs):
        if min(channels, len(taps), step, most_rows, outputs) < 1:
            raise ValueError("needs at least one of each")
        self.channels, self.taps, self.step = channels, np.array(taps, float), step
        self.history = step * (len(taps) - 1)
        self.rows = np.zeros((self.history + most_rows, channels), np.float32)
        self.outputs = np.zeros((outputs, channels), np.float32)
        self.chosen = np.full(outputs, self.history, np.intp)
        self.low, self.high = np.zeros((2, channels), np.float32)

    def choose(self, before_end):
        chosen = self.rows.shape[0] - np.array(before_end, np.intp)
        if len(chosen) != self.chosen.shape[0] or not self.history <= chosen.min() <= chosen.max() < self.rows.shape[0]:
            raise ValueError("needs a sample of the bin for each output")
        self.chosen = chosen

    def expect(self, int64_t samples):
        cdef Py_ssize_t end = self.rows.shape[0]
        if not 0 < samples <= end - self.history:
            raise ValueError("that is no length of a bin")
        self.remaining = samples
        if not self.filled and self.history:
            memmove(&self.rows[end - samples - self.history, 0], &self.rows[end - self.history, 0],
                    4 * self.history * self.channels)

    def restart(self, until_kept):
        self.is_settled = False

    cdef void add_rows(self, const char *rows, Py_ssize_t itemsize, int64_t count) noexcept nogil:
        cdef Py_ssize_t first = self.rows.shape[0] - self.remaining
        sb_widen(&self.rows[first, 0], rows, itemsize == 4, count * self.channels, 0)
        sb_extremes(&self.low[0], &self.high[0], rows, itemsize == 4, count, self.channels)
        if not self.is_settled:
            self.repeat(first, self.filled, first)
        self.filled, self.remaining, self.is_settled = first + count, self.remaining - count, True
        self.work_out()

    cdef void repeat(self, Py_ssize_t row, Py_ssize_t start, Py_ssize_t stop) noexcept nogil:
        cdef Py_ssize_t other
        for other in range(start, stop):
            memcpy(&self.rows[other, 0], &self.rows[row, 0], 4 * self.channels)

    cdef void work_out(self) noexcept nogil:
        while self.done < self.chosen.shape[0] and self.chosen[self.done] < self.filled:
            sb_precise_sum(&self.outputs[self.done, 0], &self.taps[0], &self.rows[self.chosen[self.done], 0],
                           self.taps.shape[0], -self.step * self.channels, self.channels)
            self.done += 1

    def finish(self):
        if not self.filled:
            return None
        self.repeat(self.filled - 1, self.filled, self.rows.shape[0])
        self.filled = self.rows.shape[0]
        self.work_out()
        peaks = np.maximum(np.negative(self.low), self.high)
        self.filled = self.done = 0
        self.low[:] = 0
        self.high[:] = 0
        return np.asarray(self.outputs).T.copy(), peaks
