/* Seconds on a clock that never goes back. */
#ifndef QN_CLOCK_H
#define QN_CLOCK_H
#ifdef _WIN32
#define WIN32_LEAN_AND_MEAN
#include <windows.h>

static inline double qn_seconds(void)
{
    LARGE_INTEGER now, rate;
    QueryPerformanceCounter(&now);
    QueryPerformanceFrequency(&rate);
    return (double)now.QuadPart / (double)rate.QuadPart;
}
#else
#include <time.h>

static inline double qn_seconds(void)
{
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return (double)now.tv_sec + 1e-9 * now.tv_nsec;
}
#endif
#endif
