# Chooses the kernels for this CPU, and shares the large passes among threads.
from libc.math cimport isfinite, sqrt
from libc.stdlib cimport getenv

cdef extern from "threads.h" nogil:
    const qn_kernels* qn_select(const char* limit)
    void qn_sweep_shared(const qn_kernels*, int, const qn_sweep*)
    void qn_project_shared(const qn_kernels*, int, Py_ssize_t, Py_ssize_t, double**,
                           const double*, const double*, double*, double*)
    void qn_combine_shared(const qn_kernels*, int, Py_ssize_t, Py_ssize_t, double**,
                           const double*, double*, const double*, double*, double,
                           const double*)

simd, one_lane = qn_select(getenv("QNFAST_SIMD")), qn_select("scalar")
cdef const qn_kernels* narrow = qn_select("avx2") if simd.name == b"avx512" else simd

# Up to this n, 512-bit vectors save too little to pay for their longer sums: whole solves take
# a quarter longer with them at n = 4, and a tenth less at n = 30.
cdef const Py_ssize_t NARROW_UP_TO = 20


cdef const qn_kernels* kernels_for(Py_ssize_t n) noexcept nogil:
    return narrow if n <= NARROW_UP_TO else simd


def instruction_set():
    return simd.name.decode()


cdef void sweep(int threads, const qn_sweep* job) noexcept nogil:
    if threads > 1:
        qn_sweep_shared(simd, threads, job)
    else:
        simd.sweep(job)


cdef void project(int threads, Py_ssize_t size, Py_ssize_t k, double** rows, const double* x1,
                  const double* x2, double* out1, double* out2) noexcept nogil:
    if threads > 1:
        qn_project_shared(simd, threads, size, k, rows, x1, x2, out1, out2)
    else:
        simd.project(0, size, k, rows, x1, x2, out1, out2)


cdef void combine(int threads, Py_ssize_t size, Py_ssize_t k, double** rows, const double* c1,
                  double* out1, const double* c2, double* out2, double a,
                  const double* x) noexcept nogil:
    if threads > 1:
        qn_combine_shared(simd, threads, size, k, rows, c1, out1, c2, out2, a, x)
    else:
        simd.combine(0, size, k, rows, c1, out1, c2, out2, a, x)


cdef double norm(Py_ssize_t size, const double* x) noexcept nogil:
    cdef double total = simd.dot(size, x, x), top
    cdef Py_ssize_t i
    if 1e-280 < total < 1e280:
        return sqrt(total)
    top = simd.largest(size, x)
    if top == 0 or not isfinite(top):
        return top
    total = 0
    for i in range(size):
        total += (x[i] / top) * (x[i] / top)
    return top * sqrt(total)
