# cython: boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False, auto_pickle=False
"""Takes from each channel what it shares with its array. See reference.pyi for the interface."""

from libc.math cimport fabsf, isfinite
from libc.stdint cimport uint8_t
from libc.string cimport memcpy

from spikeband_kernels.rows cimport aligned_zeros, sb_mean, sb_mean_of, sb_weighted_sum, sb_widen

import numpy as np


cdef class Reference:
    def __init__(self, Py_ssize_t channels, Py_ssize_t array_channels):
        if channels < 1 or array_channels < 1:
            raise ValueError("needs a channel")
        self.channels, self.array_channels = channels, min(channels, array_channels)

    cdef void subtract(self, const char *row, bint is_float, float *out) noexcept nogil:
        pass


cdef class Average(Reference):
    cdef uint8_t[::1] is_used, was_used
    cdef float[::1] levels  # by array
    cdef bint is_whole, is_changed, is_filtered

    def __init__(self, Py_ssize_t channels, Py_ssize_t array_channels, bint is_filtered):
        Reference.__init__(self, channels, array_channels)
        self.is_used, self.was_used = np.ones((2, channels), np.uint8)
        self.levels, self.is_whole, self.is_filtered = np.zeros(channels, np.float32), True, is_filtered

    def predict_from(self, is_sound):
        if not np.array_equal(is_sound, self.is_used):
            np.copyto(np.asarray(self.is_used), is_sound)
            self.is_whole, self.is_changed = False, self.is_filtered

    cdef void subtract(self, const char *row, bint is_float, float *out) noexcept nogil:
        cdef Py_ssize_t first = 0, count, itemsize = 4 if is_float else 2
        cdef float mean
        while first < self.channels:
            count = min(self.array_channels, self.channels - first)
            if self.is_whole:
                mean = sb_mean(row + first * itemsize, is_float, count)
            else:
                sb_widen(out + first, row + first * itemsize, is_float, count, 0)
                mean = sb_mean_of(out + first, &self.is_used[first], count)
                if self.is_changed:  # or that channel's offset would leave the mean in one step, on all channels
                    self.levels[first] += sb_mean_of(out + first, &self.was_used[first], count) - mean
                    memcpy(&self.was_used[first], &self.is_used[first], count)
                mean += self.levels[first]
            sb_widen(out + first, row + first * itemsize, is_float, count, mean)
            first += count
        self.is_changed = False


cdef class Regression(Reference):
    cdef const float[:, ::1] fitted
    cdef float[:, ::1] weights
    cdef float[::1] zero, level, last_in, last_out, now, moved, shared
    cdef uint8_t[::1] is_used
    cdef float rail
    cdef bint is_settled

    def __init__(self, weights, float rail):
        Reference.__init__(self, *weights.shape)
        if weights.shape[1] != self.array_channels:
            raise ValueError("an array cannot be wider than the stream")
        self.fitted, self.weights, self.rail = weights, aligned_zeros(weights.shape), rail
        self.weights[:] = self.fitted
        self.zero, self.level, self.last_in, self.last_out, self.now, self.moved, self.shared = aligned_zeros(
            (7, self.channels)
        )
        self.is_used = np.ones(self.channels, np.uint8)

    def restart(self):
        self.is_settled = False

    def predict_from(self, const uint8_t[::1] is_sound not None):
        cdef Py_ssize_t channel
        cdef bint is_changed = False
        if is_sound.shape[0] != self.channels:
            raise ValueError(f"needs {self.channels} channels")
        for channel in range(self.channels):
            is_changed |= is_sound[channel] != self.is_used[channel]
        if is_changed:
            self.weights[:] = self.fitted
            self.is_used[:] = 1
            self.carry_on()
            for channel in range(self.channels):
                if not is_sound[channel]:
                    self.leave_out(channel)

    cdef void subtract(self, const char *row, bint is_float, float *out) noexcept nogil:
        cdef Py_ssize_t channel, first = 0, count, channels = self.channels
        cdef float *now = &self.now[0]
        cdef float *moved = &self.moved[0]
        cdef const uint8_t *is_used = &self.is_used[0]
        cdef int any_unsound = 0
        sb_widen(now, row, is_float, channels, 0)
        if not self.is_settled:
            memcpy(&self.last_in[0], now, channels * sizeof(float))
            self.last_out[:] = 0
            self.carry_on()
            self.is_settled = True
        for channel in range(channels):
            any_unsound |= is_used[channel] > (fabsf(now[channel]) < self.rail)
        if any_unsound:
            self.carry_on()
            for channel in range(channels):
                if is_used[channel] and not fabsf(now[channel]) < self.rail:
                    self.leave_out(channel)
        for channel in range(channels):
            out[channel] = now[channel] - self.zero[channel]
        for channel in range(channels):
            moved[channel] = out[channel] if is_used[channel] else 0
        while first < channels:
            count = min(self.array_channels, channels - first)
            sb_weighted_sum(&self.shared[first], moved + first, &self.weights[first, 0], count, self.array_channels, count)
            first += count
        for channel in range(channels):
            out[channel] = (out[channel] - self.shared[channel]) + self.level[channel]
        memcpy(&self.last_in[0], now, channels * sizeof(float))
        memcpy(&self.last_out[0], out, channels * sizeof(float))

    cdef void carry_on(self) noexcept nogil:
        """Measure from the last sample on. Else new weights would turn each channel's offset into a step on all."""
        cdef Py_ssize_t channel
        for channel in range(self.channels):
            self.zero[channel] = self.last_in[channel] if isfinite(self.last_in[channel]) else 0
            self.level[channel] = self.last_out[channel] if isfinite(self.last_out[channel]) else 0

    cdef void leave_out(self, Py_ssize_t channel) noexcept nogil:
        """Put its own prediction in its place, which gives the weights that a fit without it would have."""
        cdef Py_ssize_t i, j, own = channel % self.array_channels, first = channel - own
        cdef Py_ssize_t count = min(self.array_channels, self.channels - first)
        cdef float share, echo
        for i in range(count):
            if i != own:
                share = self.weights[channel, i]
                echo = max(1 - share * self.weights[first + i, own], 1e-4)
                for j in range(count):
                    self.weights[first + j, i] = (self.weights[first + j, i] + share * self.weights[first + j, own]) / echo
                self.weights[first + i, i] = self.weights[channel, i] = 0
        self.is_used[channel] = False
