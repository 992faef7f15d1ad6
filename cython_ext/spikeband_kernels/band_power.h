/* Band-pass, rectify and sum, vectorised across channels.
 *
 * A Butterworth band-pass of order N is N sections of (1 - z^-2) / (1 + a1 z^-1 + a2 z^-2) and one
 * gain, which the caller applies once a bin. Two things keep float32 accurate:
 *
 *  - The first zeros come before any pole. They are a difference of two samples, so a DC offset
 *    cancels exactly.
 *  - Each section keeps its output y and its step d = y[n] - y[n-1]:
 *        d = u + a2 d - (1 + a1 + a2) y;    y = y + d
 *    In a band far below the sampling rate 1 + a1 + a2 is tiny. Stored by itself it keeps the
 *    digits that a rounded a1 would lose.
 */
#ifndef SPIKEBAND_BAND_POWER_H
#define SPIKEBAND_BAND_POWER_H

#include <math.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

#define SB_MAX_SECTIONS 8
#define SB_GROUP 16     /* channels whose state lies together: the widest vector */
#define SB_MAX_TILE 64  /* samples a call; few enough that their rows stay in cache */

/* A group's state is these rows of SB_GROUP floats, then y and d for each section. */
enum { SB_SUM, SB_PEAK, SB_LAST, SB_BEFORE_LAST, SB_THRESHOLD, SB_WAS_OVER, SB_SECTION_ROWS };

/* What is summed: each output, its square, or 1 each time it passes the threshold.
 * SB_OUTPUT sums as SB_LEVEL does, and also writes each output, not rectified, to `output`. */
enum { SB_LEVEL, SB_ENERGY, SB_CROSSINGS, SB_OUTPUT };

typedef struct {
    size_t channels;
    int sections;                    /* 0: no filter */
    int high_pass;                   /* one section with the zeros (1 - z^-1)^2, negated */
    int rectify;
    int measure;
    float sign;                      /* -1 counts falls below minus the threshold */
    float damping[SB_MAX_SECTIONS];  /* a2 */
    float spring[SB_MAX_SECTIONS];   /* -(1 + a1 + a2) */
    float *state;
    float *output;                   /* for each group, `output_rows` rows of SB_GROUP */
    size_t output_rows;
} sb_filter;

/* Adds weight[i] times the measure of each filtered sample i < count to SB_SUM. */
typedef void (*sb_path)(const sb_filter *, const char *samples, int is_float, size_t count,
                        const float *weight);

static inline float *sb_output(const sb_filter *filter, size_t channel) {
    return filter->output + channel / SB_GROUP * filter->output_rows * SB_GROUP + channel % SB_GROUP;
}

static inline float *sb_cell(const sb_filter *filter, size_t channel, int row) {
    size_t rows = SB_SECTION_ROWS + 2 * (size_t)filter->sections;
    return filter->state + (channel / SB_GROUP * rows + row) * SB_GROUP + channel % SB_GROUP;
}

/* A flat channel's state decays into denormals, which some processors take a hundred times longer
 * over. They are flushed to zero for the length of a call. */
#if defined(__x86_64__) || defined(_M_X64)
#include <immintrin.h>
static inline uint64_t sb_flush_denormals(void) {
    unsigned mode = _mm_getcsr();
    _mm_setcsr(mode | 0x8040);
    return mode;
}
static inline void sb_restore_denormals(uint64_t mode) { _mm_setcsr((unsigned)mode); }
#elif defined(__aarch64__) && defined(__GNUC__)
static inline void sb_restore_denormals(uint64_t mode) {
    __asm__ volatile("msr fpcr, %0" : : "r"(mode) : "memory");
}
static inline uint64_t sb_flush_denormals(void) {
    uint64_t mode;
    __asm__ volatile("mrs %0, fpcr" : "=r"(mode));
    sb_restore_denormals(mode | 1 << 24);
    return mode;
}
#else
static inline uint64_t sb_flush_denormals(void) { return 0; }
static inline void sb_restore_denormals(uint64_t mode) { (void)mode; }
#endif

#include "band_power_paths.h"

#endif
