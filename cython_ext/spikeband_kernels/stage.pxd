from libc.stdint cimport int64_t


cdef class Stage:
    cdef Py_ssize_t channels
    cdef readonly int64_t remaining
    cdef bint busy, is_cut

    cdef void add_rows(self, const char *rows, Py_ssize_t itemsize, int64_t count) noexcept nogil
    cdef void skip(self, int64_t count) noexcept nogil
