# cython: boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False, auto_pickle=False
"""The guard's pass over the channels of one bin. See watch.pyi for the interface."""

from libc.math cimport fabs
from libc.stdint cimport uint8_t

import numpy as np

cdef double LEAP = 2  # times a channel's reach, beyond which one bin is enough
cdef double STRIKES = 2.5  # the recent bins beyond reach that make a channel suspect
cdef double CLEARED = 0.7  # and how few clear it again


cdef class ChannelWatch:
    cdef const double[::1] mean, centre, level, reach
    cdef const uint8_t[::1] is_read
    cdef double[::1] weight, floor, ceiling, strikes
    cdef float[::1] previous
    cdef uint8_t[::1] is_striking, is_plain, marks
    cdef double fading
    cdef readonly object suspect
    cdef readonly Py_ssize_t marked, suspects, beyond, sound, lively, changed
    cdef readonly double gain, evidence

    def __init__(self, mean, level, spread, reach, double fading):
        if not 0 < len(mean) == len(level) == len(spread) == len(reach):
            raise ValueError("needs a mean, level, spread and reach for each channel")
        self.mean = self.centre = mean
        self.level, self.reach, self.fading = level, reach, fading
        self.weight = level / spread**2
        self.floor, self.ceiling = (level - 3 * spread) / 10, np.maximum(6 * level, level + 4 * spread)
        self.strikes, self.previous = np.zeros(len(mean)), np.full(len(mean), np.nan, np.float32)
        self.is_striking, self.is_read = np.zeros(len(mean), np.uint8), np.ones(len(mean), np.uint8)
        self.is_plain = np.zeros(len(mean), np.uint8)
        self.marks = self.suspect = np.zeros(len(mean), np.uint8)

    def attend(self, is_read, centre):
        if not len(is_read) == len(centre) == self.mean.shape[0]:
            raise ValueError(f"needs {self.mean.shape[0]} channels")
        self.is_read, self.centre = is_read.astype(np.uint8), centre

    def step(self, const float[::1] values not None, const uint8_t[::1] faults):
        cdef Py_ssize_t channel, marked = 0, suspects = 0, beyond = 0, sound = 0, lively = 0, changed = 0
        cdef double distance, size, seen = 0, expected = 0
        cdef bint has_faults = faults is not None, is_suspect
        if values.shape[0] != self.mean.shape[0] or (has_faults and faults.shape[0] != values.shape[0]):
            raise ValueError(f"needs {self.mean.shape[0]} features, got {values.shape[0]}")
        for channel in range(values.shape[0]):
            distance = values[channel] - self.centre[channel]
            if (has_faults and faults[channel]) or distance - distance != 0:
                self.marks[channel] = self.is_plain[channel] = 0
                continue
            size, distance = fabs(distance + self.mean[channel]), fabs(distance)
            self.strikes[channel] *= self.fading
            if distance > self.reach[channel]:
                self.strikes[channel] = min(self.strikes[channel] + 1, STRIKES + 0.5)
                self.is_striking[channel] |= self.strikes[channel] > STRIKES
            elif self.strikes[channel] < CLEARED:
                self.is_striking[channel] = False
                if self.strikes[channel] < 1e-9:  # it would fade into denormal numbers, which are slow
                    self.strikes[channel] = 0
            self.is_plain[channel] = distance > LEAP * self.reach[channel] or fabs(values[channel]) < self.floor[channel]
            is_suspect = self.is_striking[channel] or self.is_plain[channel]
            self.marks[channel] = is_suspect
            marked += is_suspect
            if self.is_read[channel]:
                sound += 1
                suspects += is_suspect
                beyond += distance > self.reach[channel]
                lively += values[channel] != 0
                changed += values[channel] != self.previous[channel]
                seen += self.weight[channel] * min(size, self.ceiling[channel])
                expected += self.weight[channel] * self.level[channel]
            self.previous[channel] = values[channel]
        self.marked, self.suspects, self.sound, self.lively, self.changed = marked, suspects, sound, lively, changed
        self.beyond, self.gain, self.evidence = beyond, seen / expected if expected else 1, expected

    def pardon(self):
        cdef Py_ssize_t channel
        self.marked = self.suspects = 0
        for channel in range(self.marks.shape[0]):
            self.marks[channel] = self.is_plain[channel]
            self.marked += self.is_plain[channel]
            self.suspects += self.is_plain[channel] and self.is_read[channel]
        self.strikes[:] = 0
        self.is_striking[:] = 0
