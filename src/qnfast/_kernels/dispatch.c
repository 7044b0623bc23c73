/* Compiles the kernels once for each instruction set, and picks a copy at run time. */
#include <float.h>
#include <math.h>
#include <string.h>

#include "simd.h"

#if defined(__GNUC__) || defined(__clang__) /* clang-cl defines only the latter */
#define VECTOR_TYPES 1
#endif

/* GCC for Windows cannot align the stack for wide vectors (its bug 54412). */
#if defined(VECTOR_TYPES) && defined(__x86_64__) && (defined(__clang__) || !defined(_WIN32))
#define X86 1
#include <cpuid.h>
#include <immintrin.h>
#ifdef _MSC_VER /* an older clang-cl leaves out what the command line has not enabled */
#include <smmintrin.h>
#include <avxintrin.h>
#include <avx2intrin.h>
#include <avx512fintrin.h>
#endif
#endif

#ifdef VECTOR_TYPES
#define INLINE static inline __attribute__((always_inline)) TARGET
#define PREFETCH(p) __builtin_prefetch((const void *)((uintptr_t)(p) + 2048))
#else
#define INLINE static inline
#define PREFETCH(p)
#endif

/* All that MSVC gets, since it has no vector types. The others build it for the tests. */
#define NAME(f) f##_scalar
#define LABEL "scalar"
#define WIDTH 1
#define TARGET
#include "simd_table.h"

#ifdef VECTOR_TYPES
#define NAME(f) f##_portable
#define LABEL "portable"
#define WIDTH 2
#define TARGET
#include "simd_table.h"
#endif

#ifdef X86
#define NAME(f) f##_avx2
#define LABEL "avx2"
#define WIDTH 4
#define TARGET __attribute__((target("avx2,fma")))
#include "simd_table.h"

#define NAME(f) f##_avx512
#define LABEL "avx512"
#define WIDTH 8
#define TARGET __attribute__((target("avx512f,avx512dq,avx512bw,avx512vl,fma")))
#include "simd_table.h"

static int has_all(unsigned bits, unsigned wanted) { return (bits & wanted) == wanted; }

/* In doubles. __builtin_cpu_supports would need a library that Windows's linker does not have. */
static int widest_vectors(void)
{
    const unsigned ymm = 0x06, zmm = 0xe6; /* in XCR0: the registers that the system saves */
    unsigned a, b, c, d, saved;
    if (!__get_cpuid(1, &a, &b, &c, &d) || !has_all(c, bit_OSXSAVE | bit_AVX | bit_FMA))
        return 2;
    __asm__ volatile("xgetbv" : "=a"(saved), "=d"(d) : "c"(0));
    if (!__get_cpuid_count(7, 0, &a, &b, &c, &d) || !has_all(b, bit_AVX2) || !has_all(saved, ymm))
        return 2;
    return has_all(b, bit_AVX512F | bit_AVX512DQ | bit_AVX512BW | bit_AVX512VL) &&
           has_all(saved, zmm) ? 8 : 4;
}
#endif

const qn_kernels *qn_select(const char *limit)
{
    if (limit && !strcmp(limit, "scalar"))
        return &table_scalar;
#ifdef X86
    if (limit && !strcmp(limit, "portable"))
        return &table_portable;
    const int width = widest_vectors();
    if (width == 8 && !(limit && !strcmp(limit, "avx2")))
        return &table_avx512;
    if (width >= 4)
        return &table_avx2;
#endif
#ifdef VECTOR_TYPES
    return &table_portable;
#else
    return &table_scalar;
#endif
}
