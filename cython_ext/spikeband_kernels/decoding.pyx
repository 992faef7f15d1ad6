# cython: boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False, auto_pickle=False
"""A decoder's work in one bin. See decoding.pyi for the interface.

It runs once in 50 ms, on cold caches, where each NumPy call would cost more than the arithmetic.
"""

from libc.math cimport INFINITY, fabs
from libc.stdint cimport uint8_t
from libc.string cimport memmove

import numpy as np


cdef class FeatureWindow:
    def __init__(self, mean, weight, limit, Py_ssize_t lag_bins, Py_ssize_t history_bins,
                 double surge=INFINITY):
        if not 0 < len(mean) == len(weight) == len(limit) or lag_bins < 0 or history_bins < 0:
            raise ValueError("needs a mean, weight and limit for each channel, and no negative lag or history")
        self.mean, self.weight, self.limit = mean, weight, limit
        self.channels, self.surge = len(mean), surge
        self.recent = recent = np.zeros((lag_bins + history_bins + 1) * self.channels)
        self.inputs = recent[lag_bins * self.channels:]

    def push(self, const float[::1] features not None, const uint8_t[::1] faults):
        self.check(features, faults)
        return self.take(&features[0], NULL if faults is None else <uint8_t *>&faults[0])

    cdef check(self, const float[::1] features, const uint8_t[::1] faults):
        if features.shape[0] != self.channels or (faults is not None and faults.shape[0] != self.channels):
            raise ValueError(f"needs {self.channels} features, got {features.shape[0]}")

    cdef Py_ssize_t take(self, const float *features, const uint8_t *faults) noexcept:
        cdef Py_ssize_t channel, unusable = 0, outliers = 0, surges = 0
        cdef bint has_faults = faults != NULL
        cdef double score
        memmove(&self.recent[0] + self.channels, &self.recent[0],
                (self.recent.shape[0] - self.channels) * sizeof(double))
        for channel in range(self.channels):
            score = (features[channel] - self.mean[channel]) * self.weight[channel]
            surges += score > self.surge
            if self.weight[channel] == 0:
                score = 0
            elif has_faults and faults[channel]:
                score = 0
                unusable += 1
            elif not fabs(score) <= self.limit[channel]:
                score = 0
                outliers += 1
            self.recent[channel] = score
        self.outliers, self.surges = outliers, surges
        return unusable + outliers

    def forget_last(self):
        self.recent[:self.channels] = 0


cdef class Decoding:
    def __init__(self, FeatureWindow window not None, stepper, position, Py_ssize_t tolerated, bounds, double bin_s,
                 bint integrates):
        self.window, self.stepper, self.position, self.shapers = window, stepper, position, []
        self.low, self.high = bounds
        self.tolerated, self.bin_s, self.integrates = tolerated, bin_s, integrates

    def step(self, const float[::1] features not None, const uint8_t[::1] faults, bint may_move=True):
        self.window.check(features, faults)
        return self.advance(&features[0], NULL if faults is None else <uint8_t *>&faults[0], may_move)

    cdef tuple advance(self, const float *features, const uint8_t *faults, bint may_move):
        cdef Py_ssize_t unusable = self.window.take(features, faults)
        flags = ("out_of_range",) if self.window.outliers else ()
        if self.window.surges > self.tolerated:
            self.window.forget_last()
            flags, unusable = ("artefact",), self.window.surges
        moved = self.stepper.step() if may_move and unusable <= self.tolerated else None
        if moved is None:
            return self.position, [0.0] * len(self.position), (*flags, "held") if may_move else flags
        self.position, velocity = self.shaped(moved[0], moved[1]) if self.shapers else moved
        return self.position, velocity, flags

    def move_to(self, position):
        self.position = position
        self.stepper.move_to(position)

    cdef tuple shaped(self, list position, list velocity):
        """A position that is estimated, not summed, has no gain: it is only smoothed."""
        cdef double before, now, speed
        for shaper in self.shapers:
            velocity = shaper(velocity, self.position)
        for finger in range(len(self.position)):
            before, now, speed = self.position[finger], position[finger], velocity[finger]
            if self.integrates:
                position[finger] = min(max(before + self.bin_s * speed, self.low), self.high)
            else:
                position[finger] = now + self.kept * (before - now)
        if self.integrates:
            self.stepper.move_to(position)
        return position, velocity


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
