cdef extern from "rows.h" nogil:
    enum:
        SB_ABREAST

    void sb_weighted_sum(float *out, const float *weights, const float *rows, size_t count, size_t stride, size_t width)
    void sb_precise_sum(float *out, const double *weights, const float *rows, size_t count, ptrdiff_t stride, size_t width)
    size_t sb_sound_rows(const float *rows, size_t count, size_t channels, const unsigned char *is_used, float rail)
    void sb_unmix(float *rows, size_t count, size_t stride, size_t width, const float *weights, size_t weights_stride,
                  const unsigned char *is_used, const float *zero, const float *level, float *room)
    void sb_layer(float *out, const float *inputs, const float *weights, size_t count, size_t width)
    void sb_prefetch(const void *start, size_t size)
    void sb_extremes(float *low, float *high, const char *rows, int is_float, size_t count, size_t channels)
    float sb_mean(const char *values, int is_float, size_t count)
    float sb_mean_of(const float *values, const unsigned char *is_used, size_t count)
    void sb_widen(float *out, const char *values, int is_float, size_t count, float less)
    int sb_find_pulses(unsigned char *is_pulse, const char *rows, int is_float, size_t count, size_t channels,
                       const void *bounds)
    void sb_follow_levels(float *level, void *bounds, const float *row, int is_float, size_t channels, float reach,
                          float share)


cdef inline aligned_zeros(tuple shape):
    """A float32 array that begins on a cache line. A vector that straddles two takes twice as long to load."""
    import numpy as np
    room = np.zeros(np.prod(shape) + 16, np.float32)
    return room[-room.ctypes.data % 64 // 4 :][: np.prod(shape)].reshape(shape)
