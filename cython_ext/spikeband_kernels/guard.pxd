from libc.stdint cimport uint8_t


cdef class ChannelWatch:
    cdef const double[::1] mean, centre, level, reach
    cdef const uint8_t[::1] is_read
    cdef double[::1] weight, floor, ceiling, strikes
    cdef float[::1] previous
    cdef uint8_t[::1] is_striking, is_plain, marks
    cdef double fading
    cdef readonly object suspect
    cdef readonly Py_ssize_t marked  # of all channels. The other counts are of those that are read
    cdef Py_ssize_t suspects, beyond, sound, lively, changed
    cdef double gain  # the array's level over its usual one
    cdef double evidence  # how much a bin says about that: for Poisson counts, the number of spikes expected

    cdef expect(self, mean, level, spread, reach)
    cdef void step(self, const float *values, const uint8_t *faults) noexcept
    cdef pardon(self)


cdef class ArrayWatch:
    cdef readonly ChannelWatch channels
    cdef readonly object usual, verdict
    cdef readonly Py_ssize_t unsound_bins
    cdef readonly double gain
    cdef double low, high, lasting_low, lasting_high, evidence, recent_rate, lasting_rate
    cdef double recent, lasting  # the gain in the bins that passed by themselves
    cdef double unheard, repeated
    cdef Py_ssize_t sudden_bins

    cdef bint judge(self, const float *values, const uint8_t *faults) except -1
    cdef sudden(self)
    cdef lasting_change(self)
