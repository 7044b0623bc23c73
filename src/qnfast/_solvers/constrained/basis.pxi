# The matrix factors for Goldfarb and Idnani's dual method of quadratic programming (QP). They are
# kept from one QP to the next, and each change to them costs O(n^2).
#
#     Z    n x n, with Z'Z = H, the inverse of the Lagrangian's Hessian
#     N    the normals of the q constraints in the working set, as columns
#     R    q x q and upper triangular, with Z N = [R; 0]
#
# If a step is written as d = Z'z, the Hessian with respect to z is the identity. z[:q] changes the
# values of the working constraints, and z[q:] moves in their null space.
cimport cython
from libc.math cimport hypot, sqrt
from libc.string cimport memmove

from qnfast._kernels.loops cimport add, fill, inner, top
from qnfast._kernels.vectors cimport Workspace, padded, simd
from qnfast._kernels.views cimport set_all


@cython.final
cdef class Basis:
    cdef Py_ssize_t n, q, stride
    # R is stored directly after Z. R's entries outside its upper triangle are kept at zero.
    cdef double[:, ::1] Z, R
    cdef double[::1] Ns  # the product N' s, for the step s in `update`

    def __init__(self, Py_ssize_t n, Workspace space not None):
        self.n, self.stride = n, padded(n)
        cdef double[:, ::1] both = space.matrix(2 * n, self.stride)
        self.Z, self.R, self.Ns = both[:n], both[n:], space.vector(n)

    cdef void reset(self, const double[::1] roots) noexcept nogil:
        """Sets H = diag(roots)^2, with an empty working set."""
        cdef Py_ssize_t i
        fill((self.n + self.q) * self.stride, 0, &self.Z[0, 0])
        self.q = 0
        for i in range(self.n):
            self.Z[i, i] = roots[i]

    cdef void rescale(self, double factor) noexcept nogil:
        """Multiplies the inverse Hessian H by factor^2."""
        simd.axpby((self.n + self.q) * self.stride, factor, &self.Z[0, 0], 0, NULL, &self.Z[0, 0])

    cdef inline void transform(self, const double* v, double[::1] out) noexcept nogil:
        """Sets out = Z v. `v` is a pointer so that a row of the Jacobian can be passed."""
        cdef Py_ssize_t i
        for i in range(self.n):
            out[i] = inner(self.n, &self.Z[i, 0], v)

    cdef inline void expand(self, double factor, const double[::1] z, Py_ssize_t first,
                            Py_ssize_t last, double[::1] out) noexcept nogil:
        """Adds factor * z[i] * (row i of Z) to `out`, for first <= i < last."""
        cdef Py_ssize_t i
        for i in range(first, last):
            if z[i]:
                add(self.n, factor * z[i], &self.Z[i, 0], &out[0])

    cdef inline void solve(self, double[::1] v) noexcept nogil:
        """v[:q] = inv(R) v[:q]."""
        cdef Py_ssize_t i
        for i in range(self.q - 1, -1, -1):
            v[i] = (v[i] - inner(self.q - i - 1, &self.R[i, i] + 1, &v[i] + 1)) / self.R[i, i]

    cdef inline void solve_transposed(self, double[::1] v) noexcept nogil:
        """v[:q] = inv(R') v[:q]."""
        cdef Py_ssize_t i
        for i in range(self.q):
            v[i] /= self.R[i, i]
            if v[i]:
                add(self.q - i - 1, -v[i], &self.R[i, i] + 1, &v[i] + 1)

    cdef inline void append(self, double[::1] w) noexcept nogil:
        """Appends a constraint's normal `a` to N as a new column. `w` must hold Z * a, and is
        overwritten."""
        cdef Py_ssize_t i
        self._gather(w)
        for i in range(self.q + 1):
            self.R[i, self.q] = w[i]
        self.q += 1

    cdef void drop(self, Py_ssize_t position) noexcept nogil:
        """Removes column `position` of N, and updates Z and R to match."""
        cdef Py_ssize_t i, j
        for i in range(self.q):
            j = max(position, i - 1)
            memmove(&self.R[i, j], &self.R[i, j] + 1, (self.q - j - 1) * sizeof(double))
            self.R[i, self.q - 1] = 0
        self.q -= 1
        self._triangulate(position, self.q)

    cdef inline void update(self, double[::1] v, const double[::1] z,
                            const double[::1] s) noexcept nogil:
        """Adds the rank-one matrix v s' to Z, and updates R to match. The arguments must satisfy
        s = Z'z. Overwrites `v`."""
        cdef Py_ssize_t i, last = min(self.q, self.n - 1)
        if not top(self.q, NULL, &z[0]):  # N' s = 0, so R does not change
            for i in range(self.n):
                add(self.n, v[i], &s[0], &self.Z[i, 0])
            return
        set_all(self.Ns, 0)
        for i in range(self.q):  # Ns = N' s = R' z
            add(self.q - i, z[i], &self.R[i, i], &self.Ns[i])
        # Givens rotations reduce v to its first entry. The same rotations make R upper Hessenberg.
        self._gather(v)
        for i in range(last, 0, -1):
            v[i - 1] = self._rotate(i - 1, i, v[i - 1], v[i])
        add(self.n, v[0], &s[0], &self.Z[0, 0])
        add(self.q, v[0], &self.Ns[0], &self.R[0, 0])
        self._triangulate(0, last)

    cdef double _rotate(self, Py_ssize_t i, Py_ssize_t j, double a, double b) noexcept nogil:
        """Finds the Givens rotation that takes (a, b) to (radius, 0), and returns the radius.
        Applies the rotation to rows i and j of both Z and R."""
        if b == 0:
            return a
        cdef Py_ssize_t first = i & ~7  # simd.rotate works on whole blocks of 8 columns
        cdef double square = a * a + b * b
        cdef double radius = sqrt(square) if 1e-280 < square < 1e280 else hypot(a, b)
        cdef double c = a / radius, s = b / radius
        simd.rotate(self.stride, c, s, &self.Z[i, 0], &self.Z[j, 0])
        if i < self.q:
            simd.rotate(padded(self.q) - first, c, s, &self.R[i, first], &self.R[j, first])
        return radius

    cdef inline void _gather(self, double[::1] v) noexcept nogil:
        """Finds the Givens rotations that merge v[q + 1:] into v[q], and applies them to the rows
        Z[q:]. Of the entries of `v`, only v[q] is overwritten."""
        cdef Py_ssize_t j
        for j in range(self.q + 1, self.n):
            v[self.q] = self._rotate(self.q, j, v[self.q], v[j])

    cdef void _triangulate(self, Py_ssize_t first, Py_ssize_t last) noexcept nogil:
        """Zeros R's subdiagonal in the columns first .. last - 1, by Givens rotations."""
        cdef Py_ssize_t i
        for i in range(first, last):
            self.R[i, i] = self._rotate(i, i + 1, self.R[i, i], self.R[i + 1, i])
            self.R[i + 1, i] = 0
