cdef class Reference:
    cdef Py_ssize_t channels, array_channels

    cdef void subtract(self, const char *row, bint is_float, float *out) noexcept nogil
