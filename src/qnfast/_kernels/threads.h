/* The large passes, shared among short-lived threads. No pool outlives a call. */
#ifndef QN_THREADS_H
#define QN_THREADS_H
#include "simd.h"

void qn_sweep_shared(const qn_kernels *kernels, int threads, const qn_sweep *job);
void qn_project_shared(const qn_kernels *kernels, int threads, ptrdiff_t size, ptrdiff_t k,
                       double *const *rows, const double *x1, const double *x2, double *out1,
                       double *out2);
void qn_combine_shared(const qn_kernels *kernels, int threads, ptrdiff_t size, ptrdiff_t k,
                       double *const *rows, const double *c1, double *out1, const double *c2,
                       double *out2, double a, const double *x);
#endif
