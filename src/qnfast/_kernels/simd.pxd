# Kernels, dispatched to the widest instruction set that the CPU has.
#
# `size` is a length padded with zeros to a multiple of 8 (see `padded`); `n` is a true length.
# `dot` and `axpby` also take n for `size`, and then touch no more padding than they must.
# simd.h describes the packed triangle.
from libc.stdint cimport int16_t, uint64_t

from qnfast._kernels.lanes cimport qn_group, qn_operation
from qnfast._kernels.terms cimport Terms

cdef extern from "simd.h" nogil:
    enum: QN_MAX_TERMS, QN_SMALL

    ctypedef struct qn_sweep:
        double* matrix
        Py_ssize_t size, first, last
        int k
        const double* terms
        const double* signs
        Py_ssize_t stride
        const double* x1
        const double* x2
        double* out1
        double* out2

    ctypedef struct qn_pair:
        double sy, sg, abs_sy, s_max, x_max, g_max

    # Where the panel that holds `column` starts. For column == size, the triangle's length.
    Py_ssize_t panel_offset "qn_panel_offset"(Py_ssize_t size, Py_ssize_t column)

    ctypedef struct qn_kernels:
        const char* name
        int lanes  # in a vector
        double (*dot)(Py_ssize_t size, const double* x, const double* y) noexcept nogil
        # max |x_i|, or NaN if there is one.
        double (*largest)(Py_ssize_t n, const double* x) noexcept nogil
        # out = a x + b y. y may be NULL, and out may be x or y.
        void (*axpby)(Py_ssize_t size, double a, const double* x, double b, const double* y,
                      double* out) noexcept nogil
        # out = a (x - y). Returns out'out.
        double (*subtract)(Py_ssize_t n, double a, const double* x, const double* y,
                           double* out) noexcept nogil
        # out += |a x|; and |a x|'y.
        void (*add_magnitudes)(Py_ssize_t size, double a, const double* x,
                               double* out) noexcept nogil
        double (*dot_magnitudes)(Py_ssize_t size, double a, const double* x,
                                 const double* y) noexcept nogil
        # x, y = c x + s y, c y - s x.
        void (*rotate)(Py_ssize_t size, double c, double s, double* x, double* y) noexcept nogil
        # `project`, `combine` and `sweep` below, on one thread, over first .. last - 1.
        void (*project)(Py_ssize_t first, Py_ssize_t last, Py_ssize_t k, double** rows,
                        const double* x1, const double* x2, double* out1,
                        double* out2) noexcept nogil
        void (*combine)(Py_ssize_t first, Py_ssize_t last, Py_ssize_t k, double** rows,
                        const double* c1, double* out1, const double* c2, double* out2,
                        double a, const double* x) noexcept nogil
        void (*sweep)(const qn_sweep* job) noexcept nogil
        # out = factor x, rounded to single precision.
        void (*narrow)(Py_ssize_t count, double factor, const double* x, float* out) noexcept nogil
        # For `count` singles of each row from `first` on, and as many doubles from the start of
        # the other vectors: their products; and out += the rows times their weights.
        void (*project_singles)(Py_ssize_t first, Py_ssize_t count, Py_ssize_t k, float** rows,
                                const double* x1, const double* x2, double* out1,
                                double* out2) noexcept nogil
        void (*add_singles)(Py_ssize_t first, Py_ssize_t count, Py_ssize_t k, float** rows,
                            const double* weights, double* out) noexcept nogil
        # Adds per_sy y'Dy and s'inv(D)s to the two sums. D is positive, in its padding too.
        void (*shares)(Py_ssize_t count, const double* D, const double* s, const double* y,
                       double per_sy, double* sums) noexcept nogil
        # D /= 1 + clip(a per_sy D y^2 - b s^2 / D - c per_sy s y, least, most), for the weights
        # a, b, c, least, most; then r *= D. Returns per_sy y'Dy.
        double (*learn)(Py_ssize_t count, double* D, const double* s, const double* y,
                        double per_sy, const double* weights, double* r) noexcept nogil
        # The same, with D left as it is.
        double (*scale)(Py_ssize_t count, const double* D, const double* y, double per_sy,
                        double* r) noexcept nogil
        # x1 = inv(L) x1, x2 = inv(L) x2 and lt_s = L's, in one pass over the unit triangle L.
        void (*forward)(const double* factor, Py_ssize_t size, double* x1, double* x2,
                        const double* s, double* lt_s) noexcept nogil
        # L = L L1 L2, then out = inv(L') rhs, in one pass. Below its unit diagonal, each Lk is
        # p beta'. `changes` is p1, beta1, p2, beta2, or NULL for none; `sums` is 2 work vectors.
        void (*backward)(double* factor, Py_ssize_t size, const double* changes, double* sums,
                         const double* rhs, double* out) noexcept nogil
        # For a full symmetric matrix M of order n <= QN_SMALL: out = M x. Returns x'Mx.
        double (*small_product)(Py_ssize_t n, Py_ssize_t size, const double* matrix,
                                const double* x, double* out) noexcept nogil
        # Applies both terms to such a matrix, and sets d = -(new M) g in the same pass.
        void (*small_update)(Py_ssize_t n, Py_ssize_t size, double* matrix, const Terms* terms,
                             const double* p, const double* q, const double* g,
                             double* d) noexcept nogil
        # out = x + alpha d. Returns a fingerprint of out.
        uint64_t (*advance)(Py_ssize_t n, const double* x, double alpha, const double* d,
                            double* out) noexcept nogil
        # The same, clipped to bounds, which need no padding. Its fingerprints are its own.
        uint64_t (*advance_within)(Py_ssize_t n, const double* x, double alpha, const double* d,
                                   const double* lower, const double* upper, double* out,
                                   int* clipped) noexcept nogil
        # s = x_new - x and y = g_new - g, with their products and sizes.
        void (*difference)(Py_ssize_t n, const double* x, const double* x_new,
                           const double* g, const double* g_new, double* s, double* y,
                           qn_pair* pair) noexcept nogil
        # peaks[i] = max(peaks[i], the biased exponent of g[i]).
        void (*raise_peaks)(Py_ssize_t n, const double* g, int16_t* peaks) noexcept nogil
        # free_g = g without the components that push against a bound. Unless s is NULL, zeroes
        # y where x stayed on a bound. Returns the largest component of the projected gradient.
        double (*hold)(Py_ssize_t n, const double* x, const double* g, const double* lower,
                       const double* upper, double* free_g, const double* s,
                       double* y) noexcept nogil
        # Zeroes d where x is held or would leave the box at once. Returns the step length
        # beyond which nothing moves.
        double (*confine)(Py_ssize_t n, const double* x, const double* g, const double* lower,
                          const double* upper, double* d) noexcept nogil
        # Runs those operations of a recording, in each lane.
        void (*interpret)(const qn_operation* first, const qn_operation* end,
                          double* registers) noexcept nogil
        # Take in the answers at a group's trials. They return a bit for each lane that needs more
        # than the steady iteration; one that cannot go on has infinite `failures`.
        unsigned (*bfgs_round)(qn_group* group) noexcept nogil
        unsigned (*gauss_newton_round)(qn_group* group) noexcept nogil
        # Places the trials of the lanes that iterate, as the latter does itself.
        void (*bfgs_trials)(qn_group* group) noexcept nogil


# Set once, when the module is loaded.
cdef const qn_kernels* simd
cdef const qn_kernels* one_lane

# The kernels for vectors of length n, which may be narrower than `simd`. A chain of kernels
# should use one table, since a load stalls on a narrower store that has just been made.
cdef const qn_kernels* kernels_for(Py_ssize_t n) noexcept nogil

cdef void sweep(int threads, const qn_sweep* job) noexcept nogil

# out1[j] = rows[j]'x1 and out2[j] = rows[j]'x2, for j < k.
cdef void project(int threads, Py_ssize_t size, Py_ssize_t k, double** rows, const double* x1,
                  const double* x2, double* out1, double* out2) noexcept nogil

# out1 = a x + sum of c1[j] rows[j]; where x is NULL, the sum is added to out1.
# Unless c2 is NULL, out2 += sum of c2[j] rows[j].
cdef void combine(int threads, Py_ssize_t size, Py_ssize_t k, double** rows, const double* c1,
                  double* out1, const double* c2, double* out2, double a,
                  const double* x) noexcept nogil

# The Euclidean norm, free of overflow and underflow.
cdef double norm(Py_ssize_t size, const double* x) noexcept nogil


cdef inline Py_ssize_t padded(Py_ssize_t n) noexcept nogil:
    return (n + 7) & ~(<Py_ssize_t>7)


cdef inline Py_ssize_t packed_index(Py_ssize_t size, Py_ssize_t i, Py_ssize_t j) noexcept nogil:
    """Where element (i, j) of a packed triangle is, for i no higher than j's diagonal block."""
    return panel_offset(size, j) + 32 * ((i >> 3) - (j >> 3)) + 8 * (j & 3) + (i & 7)
