# cython: boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False
"""Common-average referencing. See reference.pyi for the interface."""

from libc.math cimport fabsf
from libc.stdint cimport int16_t, int64_t

ctypedef fused sample:
    int16_t
    float


def subtract_average(const sample[:, ::1] rows, float[:, ::1] out, float[::1] peaks, Py_ssize_t array_channels):
    cdef Py_ssize_t row, first, channels = rows.shape[1]
    if out.shape[0] < rows.shape[0] or not out.shape[1] == peaks.shape[0] == channels or array_channels < 1:
        raise ValueError("out and peaks must fit the rows")
    with nogil:
        for row in range(rows.shape[0]):
            first = 0
            while first < channels:
                _subtract(&rows[row, first], &out[row, first], &peaks[first], min(array_channels, channels - first))
                first += array_channels


cdef inline void _subtract(const sample *values, float *out, float *peaks, Py_ssize_t count) noexcept nogil:
    cdef Py_ssize_t i, finite = 0
    cdef int64_t whole = 0
    cdef double total = 0
    cdef float mean, size
    if sample is int16_t:
        for i in range(count):
            whole += values[i]
        mean = <float>(<double>whole / count)
    else:
        for i in range(count):
            if values[i] - values[i] == 0:
                total += values[i]
                finite += 1
        mean = <float>(total / finite)
    for i in range(count):
        out[i] = values[i] - mean
    for i in range(count):
        size = fabsf(values[i])
        peaks[i] = size if size > peaks[i] else peaks[i]
