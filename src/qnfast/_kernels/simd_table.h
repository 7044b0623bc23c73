/* One copy of the kernels. dispatch.c defines NAME, LABEL, WIDTH and TARGET before each use. */
#define V NAME(vector)
#if WIDTH > 1
typedef double V __attribute__((vector_size(8 * WIDTH), aligned(8), may_alias));
#else
typedef double V;
#endif
#define AT(p) (*(V *)(p))
#define ZERO {0}
#define FOUR(c) for (int c = 0; c < 4; c++)

#if WIDTH == 8
INLINE __m256d NAME(quarter)(V v)
{
    return _mm512_castpd512_pd256(v) + _mm512_extractf64x4_pd(v, 1);
}
#elif WIDTH == 4
INLINE __m256d NAME(quarter)(V v) { return v; }
#endif

INLINE double NAME(sum)(V v)
{
#if WIDTH >= 4
    __m256d q = NAME(quarter)(v);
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
    typedef int64_t bits __attribute__((vector_size(8 * WIDTH)));
    return (V)((bits)v & INT64_MAX);
#else
    return fabs(v);
#endif
}

/* out[c] += the sum of v[c], for four vectors at once. */
INLINE void NAME(add_sums)(const V *v, double *out)
{
#if WIDTH >= 4
    __m256d a = _mm256_hadd_pd(NAME(quarter)(v[0]), NAME(quarter)(v[1]));
    __m256d b = _mm256_hadd_pd(NAME(quarter)(v[2]), NAME(quarter)(v[3]));
    __m256d sums = _mm256_permute2f128_pd(a, b, 0x21) + _mm256_blend_pd(a, b, 12);
    _mm256_storeu_pd(out, _mm256_loadu_pd(out) + sums);
#else
    FOUR(c) out[c] += NAME(sum)(v[c]);
#endif
}

#include "simd_vectors.h"
#include "simd_triangles.h"
#include "simd_steps.h"

static const qn_kernels NAME(table) = {
    LABEL, NAME(dot), NAME(largest), NAME(axpby), NAME(rotate), NAME(project), NAME(combine),
    NAME(sweep), NAME(forward), NAME(backward),
    NAME(advance), NAME(difference), NAME(raise_peaks), NAME(hold), NAME(confine),
};

#undef V
#undef NAME
#undef LABEL
#undef WIDTH
#undef TARGET
