# The current point of a constrained minimization, with the data that the whole solver shares.
#
#     x, f, g      the iterate, and the value and gradient of the function being minimized
#     c, A         the constraints' values and Jacobian
#     low, high    the limits of c, which may be equal or infinite
#     u            the multipliers: g = A'u at a solution, and u[i] >= 0 at a lower limit
#     sizes        the variables' magnitudes: |x|, or a typical value where that is larger
#     lengths      the length scales: the distances over which the functions change shape
#
# The user's m constraints come first. After them come any cutting planes, which are linearizations
# of constraints with kinks. QP means the quadratic program that gives the step.
# Uses: matrix
cimport cython
from libc.math cimport NAN, fabs, isnan
from libc.string cimport memcmp, memcpy

from qnfast._kernels.vectors cimport Workspace, padded
from qnfast._numerics.box cimport Box
from qnfast._numerics.scales cimport Scales
from qnfast._protocol.driver cimport vector_or_null
from qnfast._verify.diagnosis cimport line_step

cdef const Py_ssize_t MAX_CUTS = 200  # more cutting planes would slow the QP more than they help
cdef const double DIFFERENCE_ERROR = 1e-6  # a bound on the relative error of finite differences
cdef const double MIN_RELATIVE_MOVE = 1e-13  # a smaller relative change may be only rounding error
# The spacing, in length scales, of the sample points in a search for noise or kinks.
cdef double LINE_STEP = line_step()

# A constraint's type. An ABS constraint has the form |h(x)|, and a SQUARE constraint the form
# h(x)^2, for a smooth function h. A KINKED constraint has some other jump in its gradient.
cdef enum RowKind:
    SMOOTH, ABS, SQUARE, KINKED, LINEAR


cdef inline double excess(double value, double low, double high) noexcept nogil:
    """Returns value - clip(value, low, high). Returns 0 if `value` is NaN."""
    if value > high:
        return value - high
    return value - low if value < low else 0


cdef inline double max_ratio(const double[::1] step, const double[::1] units) noexcept nogil:
    """The largest |step[j]| / units[j], or NaN if any step[j] is NaN."""
    cdef double largest = 0
    cdef Py_ssize_t j
    for j in range(step.shape[0]):
        if not fabs(step[j]) <= largest * units[j]:
            if isnan(step[j]):
                return NAN
            largest = fabs(step[j]) / units[j]
    return largest


@cython.final
cdef class Iterate:
    cdef Workspace workspace  # allocates the vectors of all the solver's objects
    cdef Py_ssize_t n, m, rows  # `rows` is m plus the most cutting planes that can be kept
    cdef bint dense
    cdef double[::1] x, g, c, u, low, high, sizes, lengths
    cdef Matrix A
    cdef double[::1] x0
    # The constraints' values as the user's functions returned them. For a constraint of the form
    # |h| or h^2, `c` differs from `user_c`, since `c` holds h.
    cdef double[::1] user_c
    cdef unsigned char[::1] kind  # each constraint's RowKind
    # changed[i] is set if row i of A has changed since the QP solver last factored it.
    cdef unsigned char[::1] changed
    # predicted[j] is set if g[j] was not computed, but predicted from the approximate Hessian.
    cdef unsigned char[::1] predicted
    cdef Box box  # the bounds on x. Its pointers are never NULL: a missing bound is stored as +-inf
    cdef Scales scales  # holds pointers to `typical` and `lengths`
    cdef double[::1] typical
    cdef double[::1] edge  # the value of x[j] at which a function becomes undefined; NaN if unknown
    # Once x[j] is within edge_margin[j] of edge[j], x[j] may move no closer to edge[j].
    cdef double[::1] edge_margin
    # row_sizes[i] is the sum over j of |A[i, j]| * sizes[j].
    # row_terms[i] is the sum over j of |A[i, j] * x[j]|.
    cdef double[::1] row_sizes, row_terms
    cdef double[::1] scratch  # n doubles of work space, which any function may overwrite
    # The problem as the user gave it:
    cdef object lower, upper  # the arrays that `box` points at
    cdef const double[::1] user_low, user_high
    cdef const unsigned char[::1] linear, keep_feasible
    cdef bint all_linear
    # `differenced`: some row of A comes from finite differences.
    # `supplied`: some row of A comes from a Jacobian function that the user gave.
    cdef bint differenced, supplied
    # checkpoint.pxi saves the scalars below as one block of memory.
    cdef double f
    # The largest f so far minus the smallest. The decrease since x0 would be a poor measure of how
    # much f varies, since f may have to rise for x to become feasible.
    cdef double f_range

    def __init__(self, plan):
        cdef Workspace space = Workspace()
        constraints = plan.constraints
        cdef Py_ssize_t i, n = plan.n, m = len(constraints.lower), rows = m
        self.lower, self.upper = plan.lower, plan.upper
        self.box = Box(lower=vector_or_null(self.lower, n), upper=vector_or_null(self.upper, n))
        self.user_low, self.user_high = constraints.lower, constraints.upper
        self.linear, self.keep_feasible = constraints.linear_rows(), constraints.kept.view("u1")
        self.differenced, self.supplied = constraints.differenced, constraints.supplied
        self.dense = plan.form == "cholesky"
        self.all_linear = True
        for i in range(m):
            self.all_linear &= self.linear[i]
        if self.dense and not self.all_linear:
            # It takes n cutting planes to define a vertex. Keeping n more finds that vertex sooner.
            rows += min(2 * n + 4, MAX_CUTS)
        self.workspace, self.n, self.m, self.rows = space, n, m, rows
        self.x, self.g, self.x0 = space.vector(n), space.vector(n), space.vector(n)
        self.sizes, self.lengths, self.typical = space.vector(n), space.vector(n), space.vector(n)
        self.scales.typical, self.scales.spans = &self.typical[0], &self.lengths[0]
        self.edge, self.edge_margin = space.vector(n), space.vector(n)
        self.c, self.u, self.user_c = space.vector(rows), space.vector(rows), space.vector(m)
        self.low, self.high = space.vector(rows), space.vector(rows)
        self.row_sizes, self.row_terms = space.vector(rows), space.vector(rows)
        self.kind, self.changed = space.flags(rows), space.flags(rows + n)
        self.predicted, self.scratch = space.flags(n), space.vector(n)
        self.A = Matrix(n)
        if self.dense:
            self.A.values = space.vector(rows * padded(n))

    cdef int take_jacobian(self, Matrix A) except -1 nogil:
        cdef Py_ssize_t i, width = self.n * sizeof(double)
        if not self.dense:
            with gil:
                return self.A.hold(A.csr)
        for i in range(self.m):
            if memcmp(self.A.row(i).values, A.row(i).values, width):
                memcpy(self.A.row(i).values, A.row(i).values, width)
                self.changed[i] = True
        return 0

    cdef inline double relative_norm(self, const double[::1] step) noexcept nogil:
        return max_ratio(step, self.sizes)

    cdef inline double scaled_norm(self, const double[::1] step) noexcept nogil:
        return max_ratio(step, self.lengths)

    cdef inline bint has_edge(self, Py_ssize_t j) noexcept nogil:
        return not isnan(self.edge[j])

    cdef inline double downhill_bound(self, Py_ssize_t j, double slope) noexcept nogil:
        return self.box.lower[j] if slope > 0 else self.box.upper[j]

    cdef void measure_row(self, Py_ssize_t i) noexcept nogil:
        self.row_sizes[i] = absolute_dot(self.A.row(i), self.sizes)
        self.row_terms[i] = absolute_dot(self.A.row(i), self.x)

    cdef inline double violation_of(self, Py_ssize_t i, double value) noexcept nogil:
        return fabs(excess(value, self.low[i], self.high[i]))

    cdef inline double violation(self, Py_ssize_t i) noexcept nogil:
        return self.violation_of(i, self.c[i])

    cdef inline double user_violation(self, Py_ssize_t i, double value) noexcept nogil:
        return fabs(excess(value, self.user_low[i], self.user_high[i]))

    cdef inline double user_slack(self, Py_ssize_t i) noexcept nogil:
        return min(self.user_c[i] - self.user_low[i], self.user_high[i] - self.user_c[i])

    cdef inline double distance_to_limit(self, Py_ssize_t i, double value) noexcept nogil:
        return min(fabs(value - self.low[i]), fabs(value - self.high[i]))

    cdef inline double violation_scale(self, Py_ssize_t i) noexcept nogil:
        return self.row_sizes[i] + fabs(self.c[i])

    cdef inline double magnitude(self, Py_ssize_t i) noexcept nogil:
        """Returns |c[i]| + sum |A[i, j] * x[j]|. The rounding error of c[i] is proportional to this
        quantity."""
        return self.row_terms[i] + fabs(self.c[i])

    cdef inline bint is_curved(self, Py_ssize_t i) noexcept nogil:
        """Whether constraint i contributes to the Lagrangian's Hessian."""
        return self.kind[i] < KINKED

    cdef inline bint is_folded(self, Py_ssize_t i) noexcept nogil:
        return self.kind[i] in (ABS, SQUARE)

    cdef bint has_kinked_row(self) noexcept nogil:
        cdef Py_ssize_t i
        for i in range(self.m):
            if self.kind[i] == KINKED:
                return True
        return False
