from libc.stdint cimport int16_t, int64_t, uint8_t, uint64_t
from libc.string cimport memcpy

from spikeband_kernels.stage cimport Stage


cdef extern from "band_power.h" nogil:
    enum:
        SB_MAX_SECTIONS, SB_GROUP, SB_MAX_TILE, SB_SUM, SB_PEAK, SB_LAST, SB_BEFORE_LAST, SB_SECTION_ROWS
        SB_THRESHOLD, SB_WAS_OVER, SB_LEVEL, SB_ENERGY, SB_CROSSINGS, SB_OUTPUT

    ctypedef struct sb_filter:
        size_t channels
        int sections
        int high_pass
        int rectify
        int measure
        float damping[8]
        float spring[8]
        float sign
        float *state
        float *output
        size_t output_rows

    ctypedef void (*sb_path)(const sb_filter *, const char *, int, size_t, const float *) noexcept nogil
    sb_path sb_find_path(const char *name)
    float *sb_cell(const sb_filter *, size_t channel, int row)
    uint64_t sb_flush_denormals()
    void sb_restore_denormals(uint64_t mode)


cdef enum:
    # The float32 sums move into float64 after this many samples, counted from the bin's start so
    # that the rounding does not depend on where blocks end.
    CARRY_EVERY = 512


cdef class Accumulator(Stage):
    cdef sb_filter filter
    cdef sb_path run
    cdef float weight[SB_MAX_TILE]
    cdef float[::1] memory
    cdef double[::1] total
    cdef float[::1] means
    cdef uint8_t[::1] fault, unsettled, has_varied
    cdef object means_array, fault_array
    cdef bint any_unsettled, is_power, is_decibels, is_empty, has_faults
    cdef double gain, scale, rail
    cdef int64_t keep_every, until_kept, uncarried, kept, added, skipped

    cdef void choose_kept(self, int64_t tile) noexcept nogil
    cdef void settle(self, const char *row, Py_ssize_t itemsize) noexcept nogil
    cdef void splice(self, const char *row, Py_ssize_t itemsize) noexcept nogil
    cdef void carry(self) noexcept nogil
    cdef void finish(self) noexcept nogil


cdef inline float value_at(const char *row, Py_ssize_t itemsize, size_t channel) noexcept nogil:
    cdef int16_t counts
    cdef float level
    if itemsize == 4:
        memcpy(&level, row + 4 * channel, 4)
        return level
    memcpy(&counts, row + 2 * channel, 2)
    return counts
