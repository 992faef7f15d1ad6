# cython: boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False, auto_pickle=False
"""The guard's work in one bin. See guard.pyi for the interface."""

from libc.math cimport exp, fabs, pow, sqrt
from libc.stdint cimport uint8_t

import numpy as np

cdef double LEAP = 2  # times a channel's reach, beyond which one bin is enough
cdef double STRIKES = 2.5  # the recent bins beyond reach that make a channel suspect
cdef double CLEARED = 0.7  # and how few clear it again
cdef double STRIKE_S = 0.5  # how long it counts against a channel that it was beyond its reach
cdef double RECENT_S = 0.4, LASTING_S = 2
cdef double MOST_COUNTED_GAIN = 2.5
# What chance never gives: no spike where so many were due, or so many values that repeat the bin before.
cdef double UNHEARD_EVIDENCE = 25, REPEATED_VALUES = 12

ARTEFACT, SILENT = "artefact", "silent"


cdef class ChannelWatch:
    """A channel is suspect while it is flat, far beyond its reach, or has been beyond it in several recent bins."""

    def __init__(self, Py_ssize_t count, double fading):
        self.fading, self.strikes, self.previous = fading, np.zeros(count), np.full(count, np.nan, np.float32)
        self.is_striking, self.is_read = np.zeros(count, np.uint8), np.ones(count, np.uint8)
        self.is_plain = np.zeros(count, np.uint8)
        self.marks = self.suspect = np.zeros(count, np.uint8)

    cdef expect(self, mean, level, spread, reach):
        if not 0 < self.marks.shape[0] == len(mean) == len(level) == len(spread) == len(reach):
            raise ValueError("needs a mean, level, spread and reach for each channel")
        self.mean = self.centre = mean
        self.level, self.reach, self.weight = level, reach, level / spread**2
        self.floor, self.ceiling = (level - 3 * spread) / 10, np.maximum(6 * level, level + 4 * spread)

    def attend(self, is_read, centre):
        if not len(is_read) == len(centre) == self.mean.shape[0]:
            raise ValueError(f"needs {self.mean.shape[0]} channels")
        self.is_read, self.centre = is_read.astype(np.uint8), centre

    cdef void step(self, const float *values, const uint8_t *faults) noexcept:
        cdef Py_ssize_t channel, marked = 0, suspects = 0, beyond = 0, sound = 0, lively = 0, changed = 0
        cdef double distance, size, seen = 0, expected = 0
        cdef bint has_faults = faults != NULL, is_suspect
        for channel in range(self.mean.shape[0]):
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

    cdef pardon(self):
        """Forget every strike, also in the last bin's suspects."""
        cdef Py_ssize_t channel
        self.marked = self.suspects = 0
        for channel in range(self.marks.shape[0]):
            self.marks[channel] = self.is_plain[channel]
            self.marked += self.is_plain[channel]
            self.suspects += self.is_plain[channel] and self.is_read[channel]
        self.strikes[:] = 0
        self.is_striking[:] = 0


cdef class ArrayWatch:
    def __init__(self, usual, double bin_s):
        self.channels = ChannelWatch(len(usual.mean), exp(-bin_s / STRIKE_S))
        self.recent_rate, self.lasting_rate = 1 - exp(-bin_s / RECENT_S), 1 - exp(-bin_s / LASTING_S)
        self.gain = self.recent = self.lasting = 1
        self.expect(usual)

    def expect(self, usual):
        self.channels.expect(usual.mean, usual.level, usual.spread, usual.reach)
        self.usual, self.low, self.high, self.evidence = usual, usual.low, usual.high, usual.evidence
        self.lasting_low, self.lasting_high = usual.lasting_low, usual.lasting_high

    def passes(self, const float[::1] values not None, const uint8_t[::1] faults):
        cdef Py_ssize_t count = self.channels.mean.shape[0]
        if values.shape[0] != count or (faults is not None and faults.shape[0] != count):
            raise ValueError(f"needs {count} features, got {values.shape[0]}")
        return self.judge(&values[0], NULL if faults is None else <uint8_t *>&faults[0])

    cdef bint judge(self, const float *values, const uint8_t *faults) except -1:
        self.channels.step(values, faults)
        self.gain += self.recent_rate * (self.channels.gain - self.gain)
        self.verdict = (self.sudden() or self.lasting_change()) if self.channels.sound else None
        self.unsound_bins = self.unsound_bins + 1 if self.verdict else 0
        return self.verdict is None and not self.channels.marked

    cdef sudden(self):
        """What this bin shows, or the last few."""
        cdef ChannelWatch watch = self.channels
        cdef double room, low = self.low, high = self.high
        self.unheard = 0 if watch.lively else self.unheard + watch.evidence
        self.repeated = 0 if watch.changed else self.repeated + watch.lively
        if 0 < 2 * watch.evidence < self.evidence:  # with many channels masked or missing, the gain is less sure
            room = sqrt(self.evidence / watch.evidence / 2)
            low, high = pow(low, room), 1 + (high - 1) * min(room, 2)
        if self.sudden_bins and 3 * watch.suspects > watch.sound and 4 * watch.beyond < watch.suspects:
            watch.pardon()  # they strayed together, and have come back together
        if self.sudden_bins >= 2:  # trouble that has lasted must be well over
            low, high = (3 * low + 1) / 4 if low else 0, (2 * high + 1) / 3
        verdict = None
        if self.unheard >= UNHEARD_EVIDENCE or self.repeated >= REPEATED_VALUES or watch.gain < low:
            verdict = SILENT
        elif watch.gain > high or 3 * watch.suspects > watch.sound:
            verdict = ARTEFACT if watch.gain > 1 else SILENT
        if verdict and not low <= watch.gain <= high:
            watch.pardon()  # the whole array was off, which says nothing against any one channel
        self.sudden_bins = self.sudden_bins + 1 if verdict else 0
        return verdict

    cdef lasting_change(self):
        """A level that no single bin would give away."""
        cdef double gain = min(self.channels.gain, MOST_COUNTED_GAIN)
        self.recent += self.recent_rate * (gain - self.recent)
        self.lasting += self.lasting_rate * (gain - self.lasting)
        if self.lasting > self.lasting_high and self.recent > self.lasting_high:
            return ARTEFACT
        return SILENT if self.lasting < self.lasting_low and self.recent < self.lasting_low else None
