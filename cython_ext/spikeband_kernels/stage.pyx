# cython: boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False, auto_pickle=False
"""What takes a stream's samples, a bin at a time. See stage.pyi for the interface."""

from cpython.buffer cimport PyBUF_RECORDS_RO, PyBuffer_IsContiguous, PyBuffer_Release, PyObject_GetBuffer


cdef class Stage:
    def expect(self, int64_t samples):
        self.remaining = samples

    def add(self, block, Py_ssize_t start):
        cdef Py_buffer view
        cdef const char *code
        cdef Py_ssize_t count
        if self.busy:
            raise RuntimeError("one stream's samples cannot be added from two threads at once")
        PyObject_GetBuffer(block, &view, PyBUF_RECORDS_RO)
        try:
            code = view.format + (view.format[0] in b"@=<")
            if not (view.ndim == 2 and view.shape[1] == self.channels
                    and code[0] in b"hf" and code[1] == 0 and PyBuffer_IsContiguous(&view, b"C")):
                raise TypeError("needs a C-contiguous int16 or float32 array of (samples, channels)")
            if not 0 <= start <= view.shape[0]:
                raise IndexError("start lies outside the block")
            count = min(view.shape[0] - start, self.remaining)
            if count > 0:
                self.busy = True
                with nogil:
                    self.add_rows(<const char *>view.buf + start * view.shape[1] * view.itemsize,
                                  view.itemsize, count)
                self.busy = False
        finally:
            PyBuffer_Release(&view)
        return start + count if self.remaining == 0 else -1

    cdef void add_rows(self, const char *rows, Py_ssize_t itemsize, int64_t count) noexcept nogil:
        """At least one row, and no more than `remaining`, which it lowers. The rows need not be aligned."""
        self.remaining -= count

    cdef void skip(self, int64_t count) noexcept nogil:
        """Leave so many rows out. The next one is to be joined to the last without a step."""
        self.remaining -= count
        self.is_cut = True
