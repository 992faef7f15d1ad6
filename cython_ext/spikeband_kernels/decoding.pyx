# cython: boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False, auto_pickle=False
"""A decoder's work in one bin. See decoding.pyi for the interface.

It runs once in 50 ms, on cold caches, where each NumPy call would cost more than the arithmetic.
"""

from libc.string cimport memcpy, memmove

from spikeband_kernels.output_filter cimport integrated
from spikeband_kernels.rows cimport sb_prefetch

import numpy as np


cdef class Decoding:
    def __init__(self, Py_ssize_t features, Py_ssize_t lag_bins, Py_ssize_t history_bins, list position, bounds,
                 double bin_s, bint integrates):
        if features <= 0 or lag_bins < 0 or history_bins < 0:
            raise ValueError("needs a feature, and no negative lag or history")
        self.history = history = np.zeros((lag_bins + history_bins + 1) * features)
        self.inputs = history[lag_bins * features:]
        self.features, self.position, self.bin_s, self.integrates = features, position, bin_s, integrates
        self.low, self.high = bounds

    def read(self, const double[::1] z_scores not None):
        if z_scores.shape[0] != self.features:
            raise ValueError(f"needs {self.features} features, got {z_scores.shape[0]}")
        self.take(&z_scores[0])

    cdef void take(self, const double *z_scores) noexcept:
        cdef double *newest = &self.history[0]
        memmove(newest + self.features, newest, (self.history.shape[0] - self.features) * sizeof(double))
        memcpy(newest, z_scores, self.features * sizeof(double))

    cpdef tuple step(self, list shown):
        if self.integrates and shown is not self.position:
            self.move_to(shown)
        moved = self.stepper.step()
        if moved is None:
            return None
        position, velocity = moved
        if self.filter is not None:
            velocity = self.filter(velocity, self.position)
            if self.integrates:
                position = integrated(self.position, velocity, self.bin_s, self.low, self.high)
                self.stepper.move_to(position)
        self.position = position
        return position, velocity

    cpdef move_to(self, list position):
        self.position = position
        self.stepper.move_to(position)


cdef class LinearRecursion:
    cdef const double[:, ::1] transition, gain
    cdef const double[::1] offset, inputs
    cdef double[::1] state, previous
    cdef double low, high, bin_s
    cdef bint keep_clipped

    def __init__(self, transition, gain, offset, inputs, state, double low, double high, bint keep_clipped,
                 double bin_s):
        size = len(state)
        if transition.shape != (size, size) or gain.shape != (size, len(inputs)) or len(offset) != size:
            raise ValueError("the matrices do not fit the state and the inputs")
        self.transition, self.gain, self.offset, self.inputs = transition, gain, offset, inputs
        self.state, self.previous = np.array(state, float), np.zeros(size)
        self.low, self.high, self.keep_clipped, self.bin_s = low, high, keep_clipped, bin_s

    def move_to(self, position):
        cdef Py_ssize_t row
        for row, value in enumerate(position):
            self.state[row] = value

    def prefetch(self):
        sb_prefetch(&self.gain[0, 0], 8 * self.gain.shape[0] * self.gain.shape[1])

    def step(self):
        cdef Py_ssize_t row, size = self.state.shape[0], fingers = size // 2
        cdef double shown
        cdef list position = [], velocity = []
        for row in range(size):
            self.previous[row] = self.state[row]
        for row in range(size):
            self.state[row] = (self.offset[row] + dot(&self.transition[row, 0], &self.previous[0], size)
                               + dot(&self.gain[row, 0], &self.inputs[0], self.inputs.shape[0]))
        for row in range(fingers):
            shown = min(max(self.state[row], self.low), self.high)
            if self.keep_clipped:
                self.state[row] = shown
            position.append(shown)
            velocity.append(self.state[fingers + row] / self.bin_s)
        return position, velocity


cdef inline double dot(const double *a, const double *b, Py_ssize_t size) noexcept nogil:
    # Four sums in a fixed order: they overlap in the processor, and round alike on every machine.
    cdef double first = 0, second = 0, third = 0, fourth = 0
    cdef Py_ssize_t i, whole = size - size % 4
    for i in range(0, whole, 4):
        first += a[i] * b[i]
        second += a[i + 1] * b[i + 1]
        third += a[i + 2] * b[i + 2]
        fourth += a[i + 3] * b[i + 3]
    for i in range(whole, size):
        first += a[i] * b[i]
    return (first + second) + (third + fourth)
