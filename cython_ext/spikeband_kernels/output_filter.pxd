cdef class VelocityFilter:
    cdef const double[:, ::1] linear
    cdef double[::1] smoothed
    cdef double kept, gain, knee
    cdef Py_ssize_t fingers

    cdef void shape(self, double *velocity, const double *position) noexcept nogil
