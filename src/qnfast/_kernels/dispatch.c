/* Compiles the kernels once for each instruction set, and picks a copy at run time. */
#include <math.h>
#include <string.h>

#include "simd.h"

#if defined(__GNUC__) && defined(__x86_64__)
#define X86 1
#include <immintrin.h>
#endif

#if defined(__GNUC__)
#define INLINE static inline __attribute__((always_inline)) TARGET
#define PREFETCH(p) __builtin_prefetch((const void *)((uintptr_t)(p) + 2048))
#define WIDTH 2
#else
#define INLINE static inline
#define PREFETCH(p)
#define WIDTH 1
#endif

#define NAME(f) f##_portable
#define LABEL "portable"
#define TARGET
#include "simd_table.h"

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
    (void)limit;
    return &table_portable;
}
