cdef class Reference:
    cdef Py_ssize_t channels, array_channels

    cdef void subtract(self, const char *rows, bint is_float, Py_ssize_t count, float *out) noexcept nogil
