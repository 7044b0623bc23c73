/* Compiles the kernels once for each instruction set, and picks a copy at run time. */
#include <math.h>
#include <string.h>

#include "simd.h"

/* GCC for Windows cannot align the stack for wide vectors (its bug 54412). */
#if defined(__GNUC__) && defined(__x86_64__) && (defined(__clang__) || !defined(_WIN32))
#define X86 1
#include <immintrin.h>
#endif

#ifdef __GNUC__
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

#ifdef __GNUC__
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
#endif

const qn_kernels *qn_select(const char *limit)
{
    if (limit && !strcmp(limit, "scalar"))
        return &table_scalar;
#ifdef X86
    if (limit && !strcmp(limit, "portable"))
        return &table_portable;
    __builtin_cpu_init();
    if (!(limit && !strcmp(limit, "avx2")) && __builtin_cpu_supports("avx512f") &&
        __builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512bw") &&
        __builtin_cpu_supports("avx512vl"))
        return &table_avx512;
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"))
        return &table_avx2;
#endif
#ifdef __GNUC__
    return &table_portable;
#else
    return &table_scalar;
#endif
}
