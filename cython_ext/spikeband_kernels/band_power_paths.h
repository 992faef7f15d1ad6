/* The vector operations of each instruction set, and the choice among them at run time.
 * Each block below compiles band_power_loop.h once more under its own name.
 * ABOVE is 1 where its first argument is the larger, and else 0. */

#if defined(__GNUC__)
#define SB_INLINE static inline __attribute__((always_inline))
#define SB_PREFETCH(address) __builtin_prefetch(address, 0, 2)
#else
#define SB_INLINE static inline
#define SB_PREFETCH(address)
#endif

#if defined(__GNUC__) && defined(__x86_64__)
#define SB_HAS_AVX

#define NAME(name) name##_avx512
#define TARGET __attribute__((target("avx512f")))
#define VEC __m512
#define LANES 16
#define ABREAST 2
#define SPLAT _mm512_set1_ps
#define FMA _mm512_fmadd_ps
#define ABS _mm512_abs_ps
#define MAX _mm512_max_ps
#define ABOVE(a, b) _mm512_maskz_mov_ps(_mm512_cmp_ps_mask(a, b, _CMP_GT_OQ), SPLAT(1.0f))
#define LOAD_INT16(p) _mm512_cvtepi32_ps(_mm512_cvtepi16_epi32(_mm256_loadu_si256((const __m256i *)(p))))
#include "band_power_loop.h"

#define NAME(name) name##_avx2
#define TARGET __attribute__((target("avx2,fma")))
#define VEC __m256
#define LANES 8
#define ABREAST 2
#define SPLAT _mm256_set1_ps
#define FMA _mm256_fmadd_ps
#define ABS(v) _mm256_andnot_ps(_mm256_set1_ps(-0.0f), v)
#define MAX _mm256_max_ps
#define ABOVE(a, b) _mm256_and_ps(_mm256_cmp_ps(a, b, _CMP_GT_OQ), SPLAT(1.0f))
#define LOAD_INT16(p) _mm256_cvtepi32_ps(_mm256_cvtepi16_epi32(_mm_loadu_si128((const __m128i *)(p))))
#include "band_power_loop.h"
#endif

#define NAME(name) name##_portable
#define TARGET
#define ABREAST 2
#define FMA(a, b, c) ((a) * (b) + (c))
#if defined(__GNUC__)
/* The compiler's own 128-bit vectors: NEON on ARM, SSE2 on x86-64. */
typedef float sb_floats __attribute__((vector_size(16)));
typedef int32_t sb_ints __attribute__((vector_size(16)));
typedef int16_t sb_shorts __attribute__((vector_size(8)));

SB_INLINE sb_floats sb_load_int16(const char *from) {
    sb_shorts shorts;
    memcpy(&shorts, from, sizeof shorts);
    return __builtin_convertvector(__builtin_convertvector(shorts, sb_ints), sb_floats);
}
SB_INLINE sb_floats sb_max(sb_floats a, sb_floats b) {
    sb_ints larger = a > b;
    return (sb_floats)((larger & (sb_ints)a) | (~larger & (sb_ints)b));
}
#define VEC sb_floats
#define LANES 4
#define SPLAT(x) ((sb_floats){x, x, x, x})
#define ABS(v) ((sb_floats)((sb_ints)(v) & 0x7fffffff))
#define MAX sb_max
#define ABOVE(a, b) ((sb_floats)(((a) > (b)) & (sb_ints)SPLAT(1.0f)))
#else
SB_INLINE float sb_load_int16(const char *from) {
    int16_t value;
    memcpy(&value, from, sizeof value);
    return value;
}
#define VEC float
#define LANES 1
#define SPLAT(x) (x)
#define ABS fabsf
#define MAX(a, b) ((a) > (b) ? (a) : (b))
#define ABOVE(a, b) ((float)((a) > (b)))
#endif
#define LOAD_INT16 sb_load_int16
#include "band_power_loop.h"

/* The named path, or NULL where this processor cannot run it. */
static inline sb_path sb_find_path(const char *name) {
#ifdef SB_HAS_AVX
    if (!strcmp(name, "avx512") && __builtin_cpu_supports("avx512f")) return sb_add_avx512;
    if (!strcmp(name, "avx2") && __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"))
        return sb_add_avx2;
#endif
    return strcmp(name, "portable") ? NULL : sb_add_portable;
}
