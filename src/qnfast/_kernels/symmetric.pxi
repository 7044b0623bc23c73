# A symmetric matrix with deferred updates, in packed panels for the fused kernel.
import numpy as np

from libc.math cimport copysign, fabs, frexp, ldexp, sqrt
from libc.string cimport memcpy, memmove, memset

from qnfast._kernels.terms cimport remapping
from qnfast._kernels.vectors cimport (
    QN_MAX_TERMS, combine, from_array, new_square, packed_index, padded, panel_offset, project,
    qn_sweep, simd, sweep, to_array, vectors,
)

cdef enum:
    # Up to this size the triangle stays in cache, and each update is fused into the next
    # product. Beyond it, writing the triangle costs more than reading it, so updates wait.
    FUSE_UP_TO = 128

cdef enum:  # the rows of `numbers`
    SIGNS, ON_X1, ON_X2


cdef void mirror(double* matrix, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i, j, first = 0
    while first < n:  # in strips, so that the transposed reads stay in cache
        for i in range(first + 1, n):
            for j in range(first, min(first + 16, i)):
                matrix[i * n + j] = matrix[j * n + i]
        first += 16


cdef class Symmetric:
    def __init__(self, Py_ssize_t n, int threads=1, Py_ssize_t most=0):
        """`most` > 0 makes the matrix compact."""
        self.n, self.size, self.threads = n, padded(n), threads
        self.fused = True
        self.batch = 2 if self.size <= FUSE_UP_TO else QN_MAX_TERMS
        # A product reads each term twice, and the triangle a little more than once.
        self.form_at = max(n // 3, 2) if most else 0
        self.most = most if 0 < most < self.form_at else self.form_at + 2 * QN_MAX_TERMS
        self.core = self.numbers = None

    cdef Py_ssize_t length(self) noexcept nogil:
        return panel_offset(self.size, self.size)

    cdef double* element(self, Py_ssize_t i, Py_ssize_t j) noexcept nogil:
        return &self.core[0, packed_index(self.size, i, j)]

    cdef void put(self, Py_ssize_t i, Py_ssize_t j, double value) noexcept nogil:
        if i >> 3 == j >> 3:
            value *= 0.5
            self.element(j, i)[0] = value
        self.element(i, j)[0] = value

    cdef void column(self, Py_ssize_t j, double* out) noexcept nogil:
        cdef Py_ssize_t i, top = j & ~(<Py_ssize_t>7)
        cdef const double* source = self.element(top, j)
        for i in range(j, min(top + 8, self.n)):
            out[i] = 2 * source[i - top]
        for i in range(top + 8, self.n):
            out[i] = source[32 * ((i - top) >> 3) + (i & 7)]

    cdef void visit(self, Py_ssize_t first, int k, const double* x1, const double* x2,
                    double* out1, double* out2) noexcept nogil:
        """Adds k terms, from `first` on, to the core. Then adds core x to out, unless NULL."""
        cdef qn_sweep job = qn_sweep(
            matrix=&self.core[0, 0], size=self.size, first=0, last=(self.n + 3) & ~3, k=k,
            terms=self.terms.at[first], signs=&self.numbers[SIGNS, first], stride=self.size,
            x1=x1, x2=x2, out1=out1, out2=out2)
        sweep(self.threads, &job)

    cdef int _allocate_core(self) except -1 with gil:
        # Pages past the triangle are not touched, and so take no memory, until `take`.
        self.core = vectors(1, self.size * (self.size + 8))
        return 0

    cdef double[:, ::1] spare(self):
        cdef Py_ssize_t length = panel_offset(self.size, self.size)
        if self.length() != length or self.form_at:
            return vectors(1, length)
        if self.core is None:
            self._allocate_core()
        return np.asarray(self.core)[:, length:]

    cdef int _grow(self) except -1 with gil:
        cdef double[:, ::1] block = vectors(self.batch, self.size)
        if not self.capacity:
            self.blocks, self.terms = [], Rows(self.most + QN_MAX_TERMS)
            self.numbers = vectors(3, self.most)
        self.blocks.append(block.base)
        self.terms.point_at(block, self.capacity)
        self.capacity += self.batch
        return 0

    cdef int _shrink(self) except -1 with gil:
        del self.blocks[1:]
        self.capacity = self.batch
        return 0

    cdef int _form(self) except -1 nogil:
        cdef Py_ssize_t i
        if self.core is None:
            self._allocate_core()
        memset(&self.core[0, 0], 0, self.length() * sizeof(double))
        for i in range(self.n):
            self.put(i, i, self.base * self.diagonal[i] if self.diagonal else self.base)
        self.formed = True
        return 0

    cdef int reset(self, double scale, double base, const double* diagonal) except -1 nogil:
        self.scale = self.origin = scale
        self.base, self.diagonal = base, diagonal
        self.count = 0
        self.formed = False
        return 0

    cdef int load(self, const double[:, ::1] matrix) except -1 nogil:
        cdef Py_ssize_t i, j
        if not self.formed:
            self._form()
        for j in range(self.n):
            for i in range(j, self.n):
                self.put(i, j, matrix[j, i])
        return 0

    cdef double* push(self, double sign) except NULL nogil:
        if self.count >= (self.batch if self.formed else self.form_at + 1 if self.form_at else 0):
            self.settle()
        if self.count == self.capacity:
            self._grow()
        self.numbers[SIGNS, self.count] = sign
        self.count += 1
        return self.terms.at[self.count - 1]

    cdef int settle(self) except -1 nogil:
        cdef Py_ssize_t first = 0
        if not self.formed:
            self._form()
        while first < self.count:
            self.visit(first, <int>min(self.batch, self.count - first), NULL, NULL, NULL, NULL)
            first += self.batch
        self.count = 0
        if self.capacity > self.batch:
            self._shrink()
        return 0

    cdef int multiply(self, const double* x1, const double* x2, double* out1,
                      double* out2) except -1 nogil:
        cdef Py_ssize_t i, size = self.size
        if not self.capacity:
            self._grow()
        cdef double* c1 = &self.numbers[ON_X1, 0]
        cdef double* c2 = &self.numbers[ON_X2, 0]
        if not self.formed and self.count >= self.form_at:
            self.settle()
        if self.formed:
            memset(out1, 0, size * sizeof(double))
            memset(out2, 0, size * sizeof(double))
            if self.count + 2 > self.batch:
                self.visit(0, <int>self.count, x1, x2, out1, out2)
                self.count = 0
            else:
                self.visit(0, 0, x1, x2, out1, out2)
        else:
            simd.axpby(size, self.base, x1, 0, NULL, out1)
            simd.axpby(size, self.base, x2, 0, NULL, out2)
            if self.diagonal:
                for i in range(self.n):
                    out1[i] *= self.diagonal[i]
                    out2[i] *= self.diagonal[i]
        if self.count:
            project(self.threads, size, self.count, self.terms.at, x1, x2, c1, c2)
            for i in range(self.count):
                c1[i] *= self.numbers[SIGNS, i]
                c2[i] *= self.numbers[SIGNS, i]
            combine(self.threads, size, self.count, self.terms.at, c1, out1, c2, out2, 0, NULL)
        simd.axpby(size, self.scale, out1, 0, NULL, out1)
        simd.axpby(size, self.scale, out2, 0, NULL, out2)
        return 0

    cdef int correct(self, const Terms* terms, const double* p, const double* q,
                     const double* g, double* product) except -1 nogil:
        cdef double root, sign, kept = terms.scale
        cdef double* term
        cdef int k
        if self.count + terms.count > self.most:
            return 1
        self.scale *= terms.scale
        if not 1e-30 < self.scale / self.origin < 1e30:
            self._renormalize()
        for k in range(terms.count):
            root, sign = sqrt(fabs(terms.sign[k]) / self.scale), copysign(1, terms.sign[k])
            term = self.push(sign)
            simd.axpby(self.size, root * terms.on_p[k], p, root * terms.on_q[k], q, term)
            if g:
                simd.axpby(self.size, kept, product,
                           sign * self.scale * simd.dot(self.size, term, g), term, product)
                kept = 1
        if g and kept != 1:
            simd.axpby(self.size, kept, product, 0, NULL, product)
        return 0

    cdef int remap(self, const double* p, const double* q, double pq, double added, double* u,
                   const double* g, double* product) except -1 nogil:
        cdef Terms terms
        self.multiply(p, g, u, product)
        remapping(&terms, pq, simd.dot(self.size, p, u), added)
        return self.correct(&terms, q, u, g, product)

    cdef int refine(self, const double* p, const double* q, double pq, double* u, const double* g,
                    double* product) except -1 nogil:
        for _ in range(MOST_REFINEMENTS):
            self.settle()
            self.remap(p, q, pq, pq, u, g, product)
            if fabs(simd.dot(self.size, p, u)) < 2 * pq:
                break
        return 0

    cdef void _renormalize(self) noexcept nogil:
        """Moves a power of 4 from the scale into the matrix, before either can overflow."""
        cdef int power
        cdef Py_ssize_t t
        frexp(self.scale / self.origin, &power)
        cdef double root = ldexp(1, power // 2), factor = root * root
        self.scale /= factor
        self.base *= factor
        if self.formed:
            simd.axpby(self.length(), factor, &self.core[0, 0], 0, NULL, &self.core[0, 0])
        for t in range(self.count):
            simd.axpby(self.size, root, self.terms.at[t], 0, NULL, self.terms.at[t])

    cdef void _copy_core(self, double scale, double* out) noexcept nogil:
        cdef Py_ssize_t i, j, n = self.n
        for j in range(n):
            self.column(j, out + j * n)
            for i in range(j, n):
                out[j * n + i] *= scale
        mirror(out, n)

    cdef int export(self, double* out) except -1 nogil:
        cdef Py_ssize_t i, n = self.n
        if self.formed or self.count:
            self.settle()
            self._copy_core(self.scale, out)
            return 0
        memset(out, 0, n * n * sizeof(double))
        for i in range(n):
            out[i * n + i] = self.scale * self.base * (self.diagonal[i] if self.diagonal else 1)
        return 0

    def take(self):
        """M as an array, unpacked within its own buffer. The matrix is unusable afterwards."""
        cdef Py_ssize_t c, j, n = self.n, size = self.size
        cdef double* out
        if n <= 32 or self.core is None:  # a copy is quicker, and keeps no buffer alive
            whole = new_square(n, &out)
            self.export(out)
            return whole
        self.settle()
        cdef double[:, ::1] panel = vectors(4, size)
        out = &self.core[0, 0]
        with nogil:
            # Row j at stride `size` starts past every panel before j's, so go backward.
            for j in range((n - 1) & ~(<Py_ssize_t>3), -1, -4):
                for c in range(min(4, n - j)):
                    self.column(j + c, &panel[c, 0])
                for c in range(min(4, n - j)):
                    simd.axpby(size, self.scale, &panel[c, 0], 0, NULL, &panel[c, 0])
                    memcpy(out + (j + c) * (size + 1), &panel[c, j + c],
                           (n - j - c) * sizeof(double))
            if n != size:
                for j in range(n):
                    memmove(out + j * (n + 1), out + j * (size + 1), (n - j) * sizeof(double))
            mirror(out, n)
        return self.core.base[0, :n * n].reshape(n, n)

    def export_to(self, double[:, ::1] out):
        if out.shape[0] != self.n or out.shape[1] != self.n:
            raise ValueError(f"expected an array of shape ({self.n}, {self.n})")
        self.export(&out[0, 0])

    def parts(self):
        """M as (diagonal, blocks of terms, weights), sharing the terms. The core is unformed."""
        if not self.capacity:
            self._grow()
        diagonal = to_array(self.diagonal, self.n) if self.diagonal else 1.0
        blocks = [
            block[:self.count - k * self.batch, :self.n]
            for k, block in enumerate(self.blocks) if k * self.batch < self.count
        ]
        return (self.scale * self.base * diagonal, blocks,
                self.scale * to_array(&self.numbers[SIGNS, 0], self.count))

    def get_state(self):
        if not self.capacity:
            self._grow()
        if not (self.formed or self.form_at):
            self._form()
        cdef double[:, ::1] core = np.empty((self.n if self.formed else 0, self.n))
        if self.formed:
            self._copy_core(1, &core[0, 0])
        terms = [to_array(self.terms.at[t], self.n) for t in range(self.count)]
        return {
            "scale": self.scale, "origin": self.origin, "base": self.base, "core": core.base,
            "terms": np.reshape(terms, (self.count, self.n)),
            "signs": to_array(&self.numbers[SIGNS, 0], self.count),
        }

    def set_state(self, state):
        """Follows a `reset` with the right diagonal."""
        if len(state["signs"]) > self.most:
            raise ValueError("it holds more terms than fit in memory here")
        self.scale, self.origin, self.base = state["scale"], state["origin"], state["base"]
        if len(state["core"]):
            self.load(state["core"])
        for term, sign in zip(state["terms"], state["signs"]):
            from_array(term, self.push(sign), self.n)
