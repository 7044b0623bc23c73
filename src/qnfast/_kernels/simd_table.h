/* One copy of the kernels. dispatch.c defines NAME, LABEL, WIDTH and TARGET before each use. */
#define V NAME(vector) /* WIDTH doubles */
#define W NAME(words) /* WIDTH 64-bit integers */
#if WIDTH > 1
typedef double V __attribute__((vector_size(8 * WIDTH), aligned(8), may_alias));
typedef uint64_t W __attribute__((vector_size(8 * WIDTH)));
#define ZERO {0}
#define NOT(mask) (~(mask))
#else
typedef double V;
typedef uint64_t W;
#define ZERO 0
#define NOT(mask) (!(mask))
#endif
#define AT(p) (*(V *)(p))
/* Loops over the vectors that cover n > 0 numbers. The last one may reach into the padding. */
#define EACH(i, n) for (ptrdiff_t i = 0, more = 1; more; more = (i += WIDTH) < (n))
#define FOUR(c) for (int c = 0; c < 4; c++)

/* Short names for formulas on vectors. A comparison gives a mask of type M. */
#define M NAME(mask)
#define ALL NAME(all)
#define CHOOSE NAME(choose)
#define FLAGS NAME(flags)
#define ABS NAME(absolute)
#define MAX NAME(maximum)
#define MIN NAME(minimum)
#define ONE_IF(mask) CHOOSE(mask, ALL(1), ALL(0))
#define SET_IF(mask, target, value) ((target) = CHOOSE(mask, value, target))

/* Folds a vector into four partial sums. */
#if WIDTH == 8
INLINE __m256d NAME(fold)(V v)
{
    return _mm512_castpd512_pd256(v) + _mm512_extractf64x4_pd(v, 1);
}
#elif WIDTH == 4
INLINE __m256d NAME(fold)(V v) { return v; }
#endif

INLINE double NAME(sum)(V v)
{
#if WIDTH >= 4
    __m256d q = NAME(fold)(v);
    __m128d half = _mm256_castpd256_pd128(q) + _mm256_extractf128_pd(q, 1);
    return half[0] + half[1];
#elif WIDTH == 2
    return v[0] + v[1];
#else
    return v;
#endif
}

INLINE V NAME(absolute)(V v)
{
#if WIDTH > 1
    return (V)((W)v & INT64_MAX);
#else
    return fabs(v);
#endif
}

/* max(a, b) in each lane, or b if either is NaN. */
INLINE V NAME(maximum)(V a, V b)
{
#if WIDTH == 8
    return _mm512_max_pd(a, b);
#elif WIDTH == 4
    return _mm256_max_pd(a, b);
#elif WIDTH == 2
    return (V){a[0] > b[0] ? a[0] : b[0], a[1] > b[1] ? a[1] : b[1]};
#else
    return a > b ? a : b;
#endif
}

INLINE V NAME(minimum)(V a, V b)
{
#if WIDTH == 8
    return _mm512_min_pd(a, b);
#elif WIDTH == 4
    return _mm256_min_pd(a, b);
#else
    return -MAX(-a, -b);
#endif
}

INLINE double NAME(max_lane)(V v)
{
#if WIDTH == 8
    return _mm512_reduce_max_pd(v);
#elif WIDTH == 4
    __m128d half = _mm_max_pd(_mm256_castpd256_pd128(v), _mm256_extractf128_pd(v, 1));
    return _mm_max_sd(half, _mm_unpackhi_pd(half, half))[0];
#elif WIDTH == 2
    return v[0] > v[1] ? v[0] : v[1];
#else
    return v;
#endif
}

/* The product of the low and the high 32 bits of each integer. */
INLINE W NAME(multiply_halves)(W w)
{
#if WIDTH == 8
    return (W)_mm512_mul_epu32((__m512i)w, (__m512i)(w >> 32));
#elif WIDTH == 4
    return (W)_mm256_mul_epu32((__m256i)w, (__m256i)(w >> 32));
#else
    return (w & 0xFFFFFFFFu) * (w >> 32);
#endif
}

/* out[c] += the sum of v[c], for four vectors at once. */
INLINE void NAME(add_sums)(const V *v, double *out)
{
#if WIDTH >= 4
    __m256d a = _mm256_hadd_pd(NAME(fold)(v[0]), NAME(fold)(v[1]));
    __m256d b = _mm256_hadd_pd(NAME(fold)(v[2]), NAME(fold)(v[3]));
    __m256d sums = _mm256_permute2f128_pd(a, b, 0x21) + _mm256_blend_pd(a, b, 12);
    _mm256_storeu_pd(out, _mm256_loadu_pd(out) + sums);
#else
    FOUR(c) out[c] += NAME(sum)(v[c]);
#endif
}

#include "simd_vectors.h"
#include "simd_singles.h"
#include "simd_diagonal.h"
#include "simd_triangles.h"
#include "simd_small.h"
#include "simd_steps.h"
#include "simd_functions.h"
#include "simd_programs.h"
#include "simd_bfgs.h"
#include "simd_gauss_newton.h"

#define KERNEL(f) .f = NAME(f)
static const qn_kernels NAME(table) = {
    .name = LABEL, .lanes = WIDTH,
    KERNEL(dot), KERNEL(largest), KERNEL(axpby), KERNEL(subtract), KERNEL(add_magnitudes),
    KERNEL(dot_magnitudes), KERNEL(rotate), KERNEL(project), KERNEL(combine),
    KERNEL(narrow), KERNEL(project_singles), KERNEL(add_singles),
    KERNEL(shares), KERNEL(learn), KERNEL(scale), KERNEL(sweep), KERNEL(forward), KERNEL(backward),
    KERNEL(small_product), KERNEL(small_update), KERNEL(advance), KERNEL(advance_within),
    KERNEL(difference), KERNEL(raise_peaks), KERNEL(hold), KERNEL(confine),
    KERNEL(interpret), KERNEL(bfgs_round), KERNEL(bfgs_trials), KERNEL(gauss_newton_round),
};

#undef V
#undef W
#undef ZERO
#undef NOT
#undef NAME
#undef LABEL
#undef WIDTH
#undef TARGET
