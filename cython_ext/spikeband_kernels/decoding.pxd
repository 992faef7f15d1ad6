cdef class Decoding:
    cdef double[::1] history
    cdef Py_ssize_t features
    cdef double low, high, bin_s
    cdef readonly object inputs
    cdef readonly bint integrates
    cdef readonly list position
    cdef public object stepper, filter

    cdef void take(self, const double *z_scores) noexcept
    cpdef tuple step(self, list shown)
    cpdef move_to(self, list position)
