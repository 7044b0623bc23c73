cdef extern from * nogil:
    """
    #include <time.h>
    static inline double qn_seconds(void)
    {
        struct timespec now;
    #ifdef _WIN32
        timespec_get(&now, TIME_UTC);
    #else
        clock_gettime(CLOCK_MONOTONIC, &now);
    #endif
        return (double)now.tv_sec + 1e-9 * now.tv_nsec;
    }
    """
    double seconds "qn_seconds"()
