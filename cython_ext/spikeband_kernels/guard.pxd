from libc.stdint cimport int64_t, uint8_t


cdef class ChannelCheck:
    cdef const double[::1] mean, centre, level, ranges
    cdef const uint8_t[::1] is_read
    cdef double[::1] weight, floor, ceiling, strikes
    cdef float[::1] previous
    cdef uint8_t[::1] is_striking, is_plain, marks
    cdef int64_t[::1] runs
    cdef double fading
    cdef readonly object suspect, suspect_bins
    cdef readonly Py_ssize_t marked  # of all channels. The other counts are of those that are read
    cdef readonly Py_ssize_t changed
    cdef Py_ssize_t suspects, beyond, sound, nonzero
    cdef double array_level
    cdef double evidence  # how much a bin says about that: for Poisson counts, the number of spikes expected

    cdef expect(self, ranges)
    cdef void step(self, const float *values, const uint8_t *faults) noexcept
    cpdef pardon(self)


cdef class ArrayCheck:
    cdef readonly ChannelCheck channels
    cdef readonly object verdict
    cdef readonly Py_ssize_t unsound_bins
    cdef public bint is_enforced
    cdef double low, high, lasting_low, lasting_high, evidence, recent_rate, lasting_rate
    cdef double recent, lasting  # the level in the bins that passed by themselves
    cdef double unheard, repeated
    cdef Py_ssize_t sudden_bins
    cdef bint is_ahead  # whether the fast path has already taken the bin that `passes` gets next

    cdef take(self, const float *values, const uint8_t *faults)
    cdef bint has_passed(self) noexcept
    cdef sudden(self)
    cdef lasting_change(self)


cdef class ZScorer:
    cdef const double[::1] mean, weight, limit
    cdef double[::1] values
    cdef double surge_sd
    cdef Py_ssize_t tolerated
    cdef readonly object z_scores
    cdef readonly Py_ssize_t outliers
    cdef readonly bint is_surge, is_usable

    cdef void take(self, const float *features, const uint8_t *faults) noexcept
