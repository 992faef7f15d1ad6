# cython: boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False, auto_pickle=False
"""Takes from each channel what it shares with its array. See reference.pyi for the interface."""

from libc.math cimport fabsf, isfinite
from libc.stdint cimport uint8_t
from libc.string cimport memcpy

from spikeband_kernels.rows cimport SB_ABREAST, aligned_zeros, sb_mean, sb_mean_of, sb_sound_rows, sb_unmix, sb_widen

import numpy as np


cdef class Reference:
    def __init__(self, Py_ssize_t channels, Py_ssize_t array_channels):
        if channels < 1 or array_channels < 1:
            raise ValueError("needs a channel")
        self.channels, self.array_channels = channels, min(channels, array_channels)

    cdef void subtract(self, const char *rows, bint is_float, Py_ssize_t count, float *out) noexcept nogil:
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

    cdef void subtract(self, const char *rows, bint is_float, Py_ssize_t count, float *out) noexcept nogil:
        cdef Py_ssize_t row
        for row in range(count):
            self.subtract_row(rows + row * self.channels * (4 if is_float else 2), is_float, out + row * self.channels)

    cdef void subtract_row(self, const char *row, bint is_float, float *out) noexcept nogil:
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
    cdef float[::1] zero, level, last_in, last_out, room
    cdef uint8_t[::1] is_used
    cdef float rail
    cdef bint is_settled

    def __init__(self, weights, float rail):
        Reference.__init__(self, *weights.shape)
        if weights.shape[1] != self.array_channels:
            raise ValueError("an array cannot be wider than the stream")
        self.fitted, self.weights, self.rail = weights, aligned_zeros(weights.shape), rail
        self.weights[:] = self.fitted
        self.zero, self.level, self.last_in, self.last_out = aligned_zeros((4, self.channels))
        self.room = aligned_zeros((2 * SB_ABREAST * self.array_channels,))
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

    cdef void subtract(self, const char *rows, bint is_float, Py_ssize_t count, float *out) noexcept nogil:
        cdef Py_ssize_t channel, sound, channels = self.channels
        sb_widen(out, rows, is_float, count * channels, 0)
        if not self.is_settled:
            memcpy(&self.last_in[0], out, channels * sizeof(float))
            self.last_out[:] = 0
            self.carry_on()
            self.is_settled = True
        while count:
            sound = sb_sound_rows(out, count, channels, &self.is_used[0], self.rail)
            if sound:
                self.mix(out, sound)
                out, count = out + sound * channels, count - sound
                continue
            self.carry_on()
            for channel in range(channels):
                if self.is_used[channel] and not fabsf(out[channel]) < self.rail:
                    self.leave_out(channel)

    cdef void mix(self, float *rows, Py_ssize_t count) noexcept nogil:
        """One array at a time, so that its weights stay in cache."""
        cdef Py_ssize_t first = 0, channels = self.channels
        memcpy(&self.last_in[0], rows + (count - 1) * channels, channels * sizeof(float))
        while first < channels:
            sb_unmix(rows + first, count, channels, min(self.array_channels, channels - first), &self.weights[first, 0],
                     self.array_channels, &self.is_used[first], &self.zero[first], &self.level[first], &self.room[0])
            first += self.array_channels
        memcpy(&self.last_out[0], rows + (count - 1) * channels, channels * sizeof(float))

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
