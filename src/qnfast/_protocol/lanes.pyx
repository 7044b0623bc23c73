"""What all lanes share; see lanes.pxd."""
from libc.math cimport INFINITY, NAN

from qnfast._kernels.lanes cimport QN_STARTING, qn_variable
from qnfast._kernels.vectors cimport Workspace, simd
from qnfast._protocol.driver cimport Counts, vector_or_null


cdef inline double* take(double** memory, Py_ssize_t count) noexcept nogil:
    """Returns memory[0], and advances it by `count` doubles."""
    memory[0] += count
    return memory[0] - count


cdef class Lanes:
    def __init__(self, int n, int m, bint exact, lower, upper, bint bounded):
        """`bounded` says whether any row has bounds, either shared or its own."""
        if not 0 < n <= QN_LANE_VARIABLES:
            raise ValueError(f"lanes take up to {QN_LANE_VARIABLES} variables")
        self.settings.n, self.settings.m, self.settings.bounded = n, m, bounded
        self.width, self.exact = simd.lanes, exact
        self.box = Box(lower=vector_or_null(lower, n), upper=vector_or_null(upper, n))
        self.box_arrays = lower, upper
        cdef Workspace space = Workspace()
        self.x, self.g, self.step = space.vector(n), space.vector(n), space.vector(n)
        self.values, self.inverse = space.vector(m), space.matrix(n, n)
        self.y = self.weights = None

    cdef Py_ssize_t lay_out(self, qn_group* group, double* memory) noexcept nogil:
        cdef Py_ssize_t j, n = self.settings.n, m = self.settings.m, width = self.width
        cdef double* end = memory
        group[0] = self.settings
        group.variables = <qn_variable*>take(&end, n * sizeof(qn_variable) // sizeof(double))
        group.matrix = take(&end, n * n * width)
        group.measured = take(&end, n * n * width)
        group.y = take(&end, m * width)
        if self.weights is not None:
            group.weights = take(&end, m * width)
        if not self.exact:
            group.trial = take(&end, n * width)
            group.values = take(&end, m * width)
            for j in range(n):
                group.columns[j] = take(&end, m * width)
        return end - memory

    cdef void start(self, qn_group* group, Py_ssize_t lane, Py_ssize_t row, const double* x0,
                    const Box* box) noexcept nogil:
        cdef qn_variable* v
        cdef Py_ssize_t j
        group.rows[lane], group.phase[lane], group.f[lane] = row, QN_STARTING, NAN
        group.nit[lane] = group.rounds[lane] = group.difference_calls[lane] = 0
        group.failures[lane] = group.nskip[lane] = 0
        for j in range(group.n):
            v = &group.variables[j]
            v.lower[lane] = box.lower[j] if box.lower else -INFINITY
            v.upper[lane] = box.upper[j] if box.lower else INFINITY
            v.x[lane] = v.x0[lane] = group.trial[j * self.width + lane] = min(
                max(x0[j], v.lower[lane]), v.upper[lane])
            v.g[lane], v.scale[lane] = NAN, 0

    cdef unsigned advance(self, qn_group* group) noexcept nogil:
        return 0

    cdef int attend(self, qn_group* group, Py_ssize_t lane) noexcept nogil:
        return GIVEN_UP

    cdef void aim(self, qn_group* group) noexcept nogil:
        pass

    cdef void conclude(self, qn_group* group, Py_ssize_t lane, int reason,
                       Outcome* outcome) noexcept nogil:
        cdef Py_ssize_t j
        for j in range(group.n):
            self.x[j], self.g[j] = group.variables[j].x[lane], group.variables[j].g[lane]
        outcome.x, outcome.g, outcome.extra = &self.x[0], &self.g[0], &self.values[0]
        outcome.f = group.f[lane]
        outcome.counts = Counts(
            reason=max(reason, 0), nit=<long long>group.nit[lane],
            nfev=<long long>(group.rounds[lane] + group.difference_calls[lane]),
            njev=<long long>group.rounds[lane], nskip=<long long>group.nskip[lane], nsafeguard=0,
            nreset=0, detail=0)

    cdef double difference_step(self, qn_group* group, Py_ssize_t lane,
                                Py_ssize_t j) noexcept nogil:
        return NAN
