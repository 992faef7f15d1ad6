from libc.stdint cimport uint8_t


cdef class FeatureWindow:
    cdef const double[::1] mean, weight, limit
    cdef double[::1] recent
    cdef Py_ssize_t channels
    cdef readonly object inputs
    cdef readonly Py_ssize_t outliers, surges
    cdef double surge

    cdef Py_ssize_t take(self, const float *features, const uint8_t *faults) noexcept
    cdef check(self, const float[::1] features, const uint8_t[::1] faults)


cdef class Decoding:
    cdef readonly FeatureWindow window
    cdef public list position, shapers
    cdef public double kept
    cdef object stepper
    cdef Py_ssize_t tolerated
    cdef double low, high, bin_s
    cdef bint integrates

    cdef tuple advance(self, const float *features, const uint8_t *faults, bint may_move)
    cdef tuple shaped(self, list position, list velocity)
