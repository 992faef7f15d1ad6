/* The vector operations of each instruction set, and the choice among them at run time.
 * Each block below compiles band_power_loop.h once more under its own name.
 * ABOVE is 1 where its first argument is the larger, and else 0.
 * On x86-64 all are intrinsics, since MSVC has no operators for vectors. */

#if defined(__GNUC__)
#define SB_INLINE static inline __attribute__((always_inline))
#define SB_PREFETCH(address) __builtin_prefetch(address, 0, 2)
#define SB_TARGET(set) __attribute__((target(set)))
#else
#define SB_INLINE static __forceinline
#define SB_PREFETCH(address)
#define SB_TARGET(set)
#endif

#if defined(__x86_64__) || (defined(_M_X64) && !defined(_M_ARM64EC))
#define SB_HAS_AVX

#define NAME(name) name##_avx512
#define TARGET SB_TARGET("avx512f")
#define VEC __m512
#define LANES 16
#define ABREAST 2
#define SPLAT _mm512_set1_ps
#define ADD _mm512_add_ps
#define SUB _mm512_sub_ps
#define MUL _mm512_mul_ps
#define FMA _mm512_fmadd_ps
#define ABS _mm512_abs_ps
#define MAX _mm512_max_ps
#define ABOVE(a, b) _mm512_maskz_mov_ps(_mm512_cmp_ps_mask(a, b, _CMP_GT_OQ), SPLAT(1.0f))
#define LOAD_INT16(p) _mm512_cvtepi32_ps(_mm512_cvtepi16_epi32(_mm256_loadu_si256((const __m256i *)(p))))
#include "band_power_loop.h"

#define NAME(name) name##_avx2
#define TARGET SB_TARGET("avx2,fma")
#define VEC __m256
#define LANES 8
#define ABREAST 2
#define SPLAT _mm256_set1_ps
#define ADD _mm256_add_ps
#define SUB _mm256_sub_ps
#define MUL _mm256_mul_ps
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
#define FMA(a, b, c) ADD(MUL(a, b), c)
#if defined(SB_HAS_AVX)
SB_INLINE __m128 sb_load_int16(const char *from) {
    const __m128i shorts = _mm_loadl_epi64((const __m128i *)from);
    return _mm_cvtepi32_ps(_mm_srai_epi32(_mm_unpacklo_epi16(shorts, shorts), 16));
}
#define VEC __m128
#define LANES 4
#define SPLAT _mm_set1_ps
#define ADD _mm_add_ps
#define SUB _mm_sub_ps
#define MUL _mm_mul_ps
#define ABS(v) _mm_andnot_ps(_mm_set1_ps(-0.0f), v)
#define MAX _mm_max_ps
#define ABOVE(a, b) _mm_and_ps(_mm_cmpgt_ps(a, b), SPLAT(1.0f))
#elif defined(__GNUC__)
/* The compiler's own 128-bit vectors, which are NEON on ARM. */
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
#ifndef ADD
#define ADD(a, b) ((a) + (b))
#define SUB(a, b) ((a) - (b))
#define MUL(a, b) ((a) * (b))
#endif
#define LOAD_INT16 sb_load_int16
#include "band_power_loop.h"

#if defined(SB_HAS_AVX) && defined(_WIN32)
#include <intrin.h>
/* The processor must have the set, and the system must save its registers. */
SB_TARGET("xsave") static int sb_can_run(int is_avx512) {
    const unsigned fma_and_xsave = 1u << 12 | 1u << 27, registers = is_avx512 ? 0xe6 : 0x06;
    int most[4], basic[4], extended[4];
    __cpuidex(most, 0, 0);
    __cpuidex(basic, 1, 0);
    __cpuidex(extended, 7, 0);
    return most[0] >= 7 && (basic[2] & fma_and_xsave) == fma_and_xsave && (_xgetbv(0) & registers) == registers &&
           extended[1] >> (is_avx512 ? 16 : 5) & 1;
}
#elif defined(SB_HAS_AVX)
static inline int sb_can_run(int is_avx512) {
    return is_avx512 ? __builtin_cpu_supports("avx512f") : __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
}
#endif

/* The named path, or NULL where this processor cannot run it. */
static inline sb_path sb_find_path(const char *name) {
#ifdef SB_HAS_AVX
    if (!strcmp(name, "avx512") && sb_can_run(1)) return sb_add_avx512;
    if (!strcmp(name, "avx2") && sb_can_run(0)) return sb_add_avx2;
#endif
    return strcmp(name, "portable") ? NULL : sb_add_portable;
}
