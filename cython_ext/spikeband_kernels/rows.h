/* Loops over whole rows of samples. They are plain C, which the compiler vectorises for each instruction set.
 * None fuses a multiply with an add, so all give the same bits. */
#ifndef SPIKEBAND_ROWS_H
#define SPIKEBAND_ROWS_H

#include <math.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

#if defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__)
#define SB_CLONED __attribute__((target_clones("avx512f", "avx2", "default"), unused)) static
#else
#define SB_CLONED static
#endif

#if defined(_MSC_VER)
#define restrict __restrict
#endif

#if defined(__GNUC__)
typedef int16_t sb_int16 __attribute__((aligned(1)));
typedef float sb_float __attribute__((aligned(1)));
#else
typedef int16_t sb_int16;
typedef float sb_float;
#endif

#define SB_STRIP(WIDTH)                                                                     \
    for (; c + WIDTH <= width; c += WIDTH) {                                                \
        float sum[WIDTH] = {0};                                                             \
        for (size_t k = 0; k < count; k++)                                                  \
            for (int i = 0; i < WIDTH; i++) sum[i] += weights[k] * rows[k * stride + c + i]; \
        memcpy(out + c, sum, sizeof sum);                                                   \
    }

/* out = the sum over k < count of weights[k] times row k. It is a filter over time. */
SB_CLONED void sb_weighted_sum(float *out, const float *weights, const float *rows, size_t count, size_t stride,
                               size_t width) {
    size_t c = 0;
    SB_STRIP(128) SB_STRIP(64) SB_STRIP(32) SB_STRIP(8) SB_STRIP(1)
}

/* The same in double precision, for rows that may run backward. */
SB_CLONED void sb_precise_sum(float *out, const double *weights, const float *rows, size_t count, ptrdiff_t stride,
                              size_t width) {
    enum { WIDTH = 256 };
    for (size_t first = 0; first < width; first += WIDTH) {
        const size_t part = width - first < WIDTH ? width - first : WIDTH;
        double sum[WIDTH] = {0};
        for (size_t k = 0; k < count; k++)
            for (size_t c = 0; c < part; c++) sum[c] += weights[k] * (rows + (ptrdiff_t)k * stride)[first + c];
        for (size_t c = 0; c < part; c++) out[first + c] = (float)sum[c];
    }
}

/* How many rows come before the first in which a channel that is used is at its rail, or not finite. */
SB_CLONED size_t sb_sound_rows(const float *rows, size_t count, size_t channels, const uint8_t *is_used, float rail) {
    for (size_t r = 0; r < count; r++, rows += channels) {
        int is_unsound = 0;
        for (size_t c = 0; c < channels; c++) is_unsound |= is_used[c] > (fabsf(rows[c]) < rail);
        if (is_unsound) return r;
    }
    return count;
}

/* Each sum must wait for its own last addition, so several rows are summed side by side. */
enum { SB_ABREAST = 3 };
#define SB_MIX(WIDTH)                                                                          \
    for (; c + WIDTH <= width; c += WIDTH) {                                                   \
        float sum[SB_ABREAST][WIDTH] = {{0}};                                                  \
        for (size_t k = 0; k < width; k++) {                                                   \
            const float *line = weights + k * weights_stride + c;                              \
            for (int i = 0; i < WIDTH; i++) {                                                  \
                sum[0][i] += moved[k] * line[i];                                               \
                sum[1][i] += moved[width + k] * line[i];                                       \
                sum[2][i] += moved[2 * width + k] * line[i];                                   \
            }                                                                                  \
        }                                                                                      \
        for (int r = 0; r < SB_ABREAST; r++) memcpy(shared + r * width + c, sum[r], sizeof sum[r]); \
    }

/* The regression reference of one array, in place. Each row is measured from `zero`, loses the product of its used
 * channels with the weights, and gains `level`. `room` holds 2 SB_ABREAST rows. */
SB_CLONED void sb_unmix(float *restrict rows, size_t count, size_t stride, size_t width, const float *restrict weights,
                        size_t weights_stride, const uint8_t *restrict is_used, const float *restrict zero,
                        const float *restrict level, float *restrict room) {
    float *moved = room, *shared = room + SB_ABREAST * width;
    for (size_t first = 0; first < count; first += SB_ABREAST, rows += SB_ABREAST * stride) {
        const size_t abreast = count - first < SB_ABREAST ? count - first : SB_ABREAST;
        size_t c = 0;
        for (size_t r = 0; r < abreast; r++)
            for (size_t i = 0; i < width; i++) {
                const float value = rows[r * stride + i] -= zero[i];
                moved[r * width + i] = is_used[i] ? value : 0;
            }
        SB_MIX(32) SB_MIX(8) SB_MIX(1)
        for (size_t r = 0; r < abreast; r++)
            for (size_t i = 0; i < width; i++)
                rows[r * stride + i] = (rows[r * stride + i] - shared[r * width + i]) + level[i];
    }
}

/* A network's layer. The weights have a row for each of `count` inputs, and then one of biases. */
SB_CLONED void sb_layer(float *restrict out, const float *inputs, const float *weights, size_t count, size_t width) {
    size_t row = 0;
    memcpy(out, weights + count * width, width * sizeof *out);
    /* Four inputs a pass, since reading and writing the outputs costs more than the arithmetic. */
    for (; row + 4 <= count; row += 4) {
        const float a = inputs[row], b = inputs[row + 1], c = inputs[row + 2], d = inputs[row + 3];
        const float *line = weights + row * width;
        for (size_t i = 0; i < width; i++)
            out[i] += (a * line[i] + b * line[width + i]) + (c * line[2 * width + i] + d * line[3 * width + i]);
    }
    for (; row < count; row++)
        for (size_t i = 0; i < width; i++) out[i] += inputs[row] * weights[row * width + i];
}

/* Reads these bytes into the cache. */
static inline void sb_prefetch(const void *start, size_t size) {
    for (size_t at = 0; at < size; at += 64) (void)((const volatile char *)start)[at];
}

/* Lowers `low` and raises `high` to each channel's extremes in these rows. NaN changes neither. */
SB_CLONED void sb_extremes(float *low, float *high, const char *rows, int is_float, size_t count, size_t channels) {
    enum { WIDTH = 256 };
    if (is_float) {
        for (const sb_float *row = (const sb_float *)rows; count--; row += channels)
            for (size_t c = 0; c < channels; c++) {
                low[c] = row[c] < low[c] ? row[c] : low[c];
                high[c] = row[c] > high[c] ? row[c] : high[c];
            }
        return;
    }
    for (size_t first = 0; first < channels; first += WIDTH) {
        const size_t width = channels - first < WIDTH ? channels - first : WIDTH;
        int16_t least[WIDTH], most[WIDTH];
        memcpy(least, rows + 2 * first, 2 * width);
        memcpy(most, least, 2 * width);
        for (size_t i = 1; i < count; i++) {
            const sb_int16 *row = (const sb_int16 *)rows + i * channels + first;
            for (size_t c = 0; c < width; c++) {
                least[c] = row[c] < least[c] ? row[c] : least[c];
                most[c] = row[c] > most[c] ? row[c] : most[c];
            }
        }
        for (size_t c = 0; c < width; c++) {
            low[first + c] = least[c] < low[first + c] ? least[c] : low[first + c];
            high[first + c] = most[c] > high[first + c] ? most[c] : high[first + c];
        }
    }
}

/* The mean of the values that are finite. */
SB_CLONED float sb_mean(const char *values, int is_float, size_t count) {
    double total = 0;
    size_t finite = is_float ? 0 : count;
    for (size_t first = 0; !is_float && first < count; first += 65536) {
        int32_t part = 0;
        for (size_t i = first, end = count - first < 65536 ? count : first + 65536; i < end; i++)
            part += ((const sb_int16 *)values)[i];
        total += part;
    }
    for (const sb_float *value = (const sb_float *)values; is_float && count--; value++)
        if (*value - *value == 0) total += *value, finite++;
    return (float)(total / finite);
}

/* The mean of those values that are finite and used, or 0 if none is. */
SB_CLONED float sb_mean_of(const float *values, const uint8_t *is_used, size_t count) {
    enum { WIDTH = 32 };
    float totals[WIDTH] = {0}, counts[WIDTH] = {0};
    for (size_t first = 0; first < count; first += WIDTH)
        for (size_t i = 0, width = count - first < WIDTH ? count - first : WIDTH; i < width; i++) {
            uint32_t bits;
            float value;
            memcpy(&bits, values + first + i, sizeof bits);
            const uint32_t counted = (is_used[first + i] != 0) & ((bits & 0x7f800000) != 0x7f800000);
            bits &= 0 - counted;
            memcpy(&value, &bits, sizeof value);
            totals[i] += value, counts[i] += (int32_t)counted;
        }
    double total = 0, used = 0;
    for (int i = 0; i < WIDTH; i++) total += totals[i], used += counts[i];
    return used ? (float)(total / used) : 0;
}

/* out = values - less, as floats. */
SB_CLONED void sb_widen(float *out, const char *values, int is_float, size_t count, float less) {
    if (is_float)
        for (size_t i = 0; i < count; i++) out[i] = ((const sb_float *)values)[i] - less;
    else
        for (size_t i = 0; i < count; i++) out[i] = ((const sb_int16 *)values)[i] - less;
}

/* Usually half of the channels stay within their bounds in all rows, which is much quicker to find out. */
#define SB_FIND_PULSES(TYPE)                                                                                 \
    enum { WIDTH = 64 };                                                                                     \
    const TYPE *samples = (const TYPE *)rows, *low = bounds, *high = low + channels;                         \
    size_t calm = 0;                                                                                         \
    for (size_t first = 0; first + WIDTH <= channels && 2 * calm < channels; first += WIDTH) {               \
        TYPE least[WIDTH], most[WIDTH];                                                                      \
        int within = 0;                                                                                      \
        for (int i = 0; i < WIDTH; i++) least[i] = low[first + i], most[i] = high[first + i];                \
        for (const TYPE *row = samples + first; row < samples + count * channels; row += channels)           \
            for (int i = 0; i < WIDTH; i++) {                                                                \
                least[i] = row[i] < least[i] ? row[i] : least[i];                                            \
                most[i] = row[i] > most[i] ? row[i] : most[i];                                               \
            }                                                                                                \
        for (int i = 0; i < WIDTH; i++) within += (least[i] == low[first + i]) & (most[i] == high[first + i]); \
        calm += within;                                                                                      \
    }                                                                                                        \
    for (size_t r = 0; r < count && 2 * calm < channels; r++, samples += channels) {                         \
        int outside = 0;                                                                                     \
        for (size_t c = 0; c < channels; c++) outside += (samples[c] < low[c]) | (samples[c] > high[c]);     \
        any |= is_pulse[r] = 2 * (size_t)outside > channels;                                                 \
    }

/* Marks the rows in which over half of the channels are outside their bounds, and says whether there is one.
 * `bounds` has all the lower ones and then all the upper ones, in the samples' type. */
SB_CLONED int sb_find_pulses(unsigned char *is_pulse, const char *rows, int is_float, size_t count, size_t channels,
                             const void *bounds) {
    int any = 0;
    memset(is_pulse, 0, count);
    if (is_float) {
        SB_FIND_PULSES(sb_float)
    } else {
        SB_FIND_PULSES(sb_int16)
    }
    return any;
}

/* Moves each channel's level a share of the way to this row, counting no further than `reach`, and sets the bounds
 * of `sb_find_pulses` that far to either side of it. */
SB_CLONED void sb_follow_levels(float *level, void *bounds, const float *row, int is_float, size_t channels, float reach,
                                float share) {
    for (size_t c = 0; c < channels; c++) {
        float step = row[c] - level[c];
        step = step == step ? step : 0;
        step = step > reach ? reach : step;
        level[c] += share * (step < -reach ? -reach : step);
    }
    for (int side = 0; side < 2; side++) {
        const float by = side ? reach : -reach;
        float *floats = (float *)bounds + side * channels;
        int16_t *counts = (int16_t *)bounds + side * channels;
        if (is_float)
            for (size_t c = 0; c < channels; c++) floats[c] = level[c] + by;
        else
            for (size_t c = 0; c < channels; c++) {
                float bound = level[c] + by;
                bound = bound > INT16_MAX ? INT16_MAX : bound;
                counts[c] = (int16_t)(int32_t)(bound < INT16_MIN ? INT16_MIN : bound);
            }
    }
}

#endif
