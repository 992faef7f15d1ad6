# cython: boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False, auto_pickle=False
"""The guard's work in one bin. See guard.pyi for the interface."""

from libc.math cimport exp, fabs, pow, sqrt
from libc.stdint cimport int64_t, uint8_t

import numpy as np

cdef double LEAP = 2  # times a channel's range, beyond which one bin is enough
cdef double STRIKES = 2.5  # the recent bins beyond range that make a channel suspect
cdef double CLEARED = 0.7  # and how few clear it again
cdef double STRIKE_S = 0.5  # how long it counts against a channel that it was beyond its range
cdef double RECENT_S = 0.4, LASTING_S = 2
cdef double MOST_COUNTED_LEVEL = 2.5
# What chance never gives: no spike where so many were due, or so many values that repeat the bin before.
cdef double UNHEARD_EVIDENCE = 25, REPEATED_VALUES = 12

ARTEFACT, SILENT = "artefact", "silent"


cdef class ChannelCheck:
    """A channel is suspect while it is flat, far beyond its range, or has been beyond it in several recent bins."""

    def __init__(self, Py_ssize_t count, double fading):
        self.fading, self.strikes, self.previous = fading, np.zeros(count), np.full(count, np.nan, np.float32)
        self.is_striking, self.is_read = np.zeros(count, np.uint8), np.ones(count, np.uint8)
        self.is_plain = np.zeros(count, np.uint8)
        self.marks = self.suspect = np.zeros(count, np.uint8)
        self.runs = self.suspect_bins = np.zeros(count, np.int64)

    cdef expect(self, ranges):
        level, sd = ranges.level, ranges.sd
        if not 0 < self.marks.shape[0] == len(ranges.mean) == len(level) == len(sd) == len(ranges.range):
            raise ValueError("needs a mean, level, standard deviation and range for each channel")
        self.mean = self.centre = ranges.mean
        self.level, self.ranges, self.weight = level, ranges.range, level / sd**2
        self.floor, self.ceiling = (level - 3 * sd) / 10, np.maximum(6 * level, level + 4 * sd)

    def attend(self, is_read, centre):
        if not len(is_read) == len(centre) == self.mean.shape[0]:
            raise ValueError(f"needs {self.mean.shape[0]} channels")
        self.is_read, self.centre = is_read.astype(np.uint8), centre

    cdef void step(self, const float *values, const uint8_t *faults) noexcept:
        cdef Py_ssize_t channel, marked = 0, suspects = 0, beyond = 0, sound = 0, nonzero = 0, changed = 0
        cdef double distance, size, seen = 0, expected = 0
        cdef bint has_faults = faults != NULL, is_suspect
        for channel in range(self.mean.shape[0]):
            distance = values[channel] - self.centre[channel]
            if (has_faults and faults[channel]) or distance - distance != 0:
                self.marks[channel] = self.is_plain[channel] = self.runs[channel] = 0
                continue
            size, distance = fabs(distance + self.mean[channel]), fabs(distance)
            self.strikes[channel] *= self.fading
            if distance > self.ranges[channel]:
                self.strikes[channel] = min(self.strikes[channel] + 1, STRIKES + 0.5)
                self.is_striking[channel] |= self.strikes[channel] > STRIKES
            elif self.strikes[channel] < CLEARED:
                self.is_striking[channel] = False
                if self.strikes[channel] < 1e-9:  # it would fade into denormal numbers, which are slow
                    self.strikes[channel] = 0
            self.is_plain[channel] = distance > LEAP * self.ranges[channel] or fabs(values[channel]) < self.floor[channel]
            is_suspect = self.is_striking[channel] or self.is_plain[channel]
            self.marks[channel] = is_suspect
            self.runs[channel] = (self.runs[channel] + 1) * is_suspect
            marked += is_suspect
            if self.is_read[channel]:
                sound += 1
                suspects += is_suspect
                beyond += distance > self.ranges[channel]
                nonzero += values[channel] != 0
                changed += values[channel] != self.previous[channel]
                seen += self.weight[channel] * min(size, self.ceiling[channel])
                expected += self.weight[channel] * self.level[channel]
            self.previous[channel] = values[channel]
        self.marked, self.suspects, self.sound, self.nonzero, self.changed = marked, suspects, sound, nonzero, changed
        self.beyond, self.array_level, self.evidence = beyond, seen / expected if expected else 1, expected

    cpdef pardon(self):
        """Forget every strike, also in the last bin's suspects."""
        cdef Py_ssize_t channel
        self.marked = self.suspects = 0
        for channel in range(self.marks.shape[0]):
            self.marks[channel] = self.is_plain[channel]
            self.runs[channel] *= self.is_plain[channel]
            self.marked += self.is_plain[channel]
            self.suspects += self.is_plain[channel] and self.is_read[channel]
        self.strikes[:] = 0
        self.is_striking[:] = 0


cdef class ArrayCheck:
    def __init__(self, ranges, double bin_s):
        self.channels = ChannelCheck(len(ranges.mean), exp(-bin_s / STRIKE_S))
        self.recent_rate, self.lasting_rate = 1 - exp(-bin_s / RECENT_S), 1 - exp(-bin_s / LASTING_S)
        self.recent = self.lasting = 1
        self.is_enforced = True
        self.expect(ranges)

    def expect(self, ranges):
        self.channels.expect(ranges)
        self.low, self.high, self.evidence = ranges.low, ranges.high, ranges.evidence
        self.lasting_low, self.lasting_high = ranges.lasting_low, ranges.lasting_high

    def passes(self, const float[::1] values not None, const uint8_t[::1] faults):
        check_width(values, faults, self.channels.mean.shape[0])
        if self.is_ahead:
            self.is_ahead = False
        else:
            self.take(&values[0], NULL if faults is None else <uint8_t *>&faults[0])
        return self.has_passed()

    cdef take(self, const float *values, const uint8_t *faults):
        self.channels.step(values, faults)
        self.verdict = (self.sudden() or self.lasting_change()) if self.channels.sound else None
        self.unsound_bins = self.unsound_bins + 1 if self.verdict else 0

    cdef bint has_passed(self) noexcept:
        return not self.is_enforced or (self.verdict is None and not self.channels.marked)

    cdef sudden(self):
        """What this bin shows, or the last few."""
        cdef ChannelCheck channels = self.channels
        cdef double room, low = self.low, high = self.high
        self.unheard = 0 if channels.nonzero else self.unheard + channels.evidence
        self.repeated = 0 if channels.changed else self.repeated + channels.nonzero
        if 0 < 2 * channels.evidence < self.evidence:  # with many channels masked or missing, the level is less sure
            room = sqrt(self.evidence / channels.evidence / 2)
            low, high = pow(low, room), 1 + (high - 1) * min(room, 2)
        if self.sudden_bins and 3 * channels.suspects > channels.sound and 4 * channels.beyond < channels.suspects:
            channels.pardon()  # they strayed together, and have come back together
        if self.sudden_bins >= 2:  # trouble that has lasted must be well over
            low, high = (3 * low + 1) / 4 if low else 0, (2 * high + 1) / 3
        verdict = None
        if self.unheard >= UNHEARD_EVIDENCE or self.repeated >= REPEATED_VALUES or channels.array_level < low:
            verdict = SILENT
        elif channels.array_level > high or 3 * channels.suspects > channels.sound:
            verdict = ARTEFACT if channels.array_level > 1 else SILENT
        if verdict and not low <= channels.array_level <= high:
            channels.pardon()  # the whole array was off, which says nothing against any one channel
        self.sudden_bins = self.sudden_bins + 1 if verdict else 0
        return verdict

    cdef lasting_change(self):
        """A level that no single bin would give away."""
        cdef double level = min(self.channels.array_level, MOST_COUNTED_LEVEL)
        self.recent += self.recent_rate * (level - self.recent)
        self.lasting += self.lasting_rate * (level - self.lasting)
        if self.lasting > self.lasting_high and self.recent > self.lasting_high:
            return ARTEFACT
        return SILENT if self.lasting < self.lasting_low and self.recent < self.lasting_low else None


cdef class ZScorer:
    def __init__(self, mean, weight, limit, double surge_sd):
        if not 0 < len(mean) == len(weight) == len(limit):
            raise ValueError("needs a mean, weight and limit for each feature")
        self.mean, self.weight, self.limit, self.surge_sd = mean, weight, limit, surge_sd
        self.values = self.z_scores = np.zeros(len(mean))
        self.tolerated = np.count_nonzero(weight) // 2

    def __call__(self, const float[::1] features not None, const uint8_t[::1] faults):
        check_width(features, faults, self.mean.shape[0])
        self.take(&features[0], NULL if faults is None else <uint8_t *>&faults[0])
        return self.z_scores

    cdef void take(self, const float *features, const uint8_t *faults) noexcept:
        cdef Py_ssize_t feature, faulty = 0, outliers = 0, surges = 0
        cdef bint has_faults = faults != NULL
        cdef double z
        for feature in range(self.mean.shape[0]):
            z = (features[feature] - self.mean[feature]) * self.weight[feature]
            surges += z > self.surge_sd
            if self.weight[feature] == 0:
                z = 0
            elif has_faults and faults[feature]:
                z = 0
                faulty += 1
            elif not fabs(z) <= self.limit[feature]:
                z = 0
                outliers += 1
            self.values[feature] = z
        self.outliers = outliers
        self.is_surge = surges > self.tolerated
        self.is_usable = not self.is_surge and faulty + outliers <= self.tolerated
        if self.is_surge:
            self.values[:] = 0


cdef check_width(const float[::1] values, const uint8_t[::1] faults, Py_ssize_t count):
    if values.shape[0] != count or (faults is not None and faults.shape[0] != count):
        raise ValueError(f"needs {count} features, got {values.shape[0]}")
