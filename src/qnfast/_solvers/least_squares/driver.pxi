# The least-squares driver: a run's block, and its outcome.
cimport cython
from libc.math cimport INFINITY, NAN, fabs
from libc.string cimport memset

from qnfast._kernels.layout cimport Layout, take, take_doubles
from qnfast._kernels.loops cimport fill, top
from qnfast._kernels.vectors cimport block, new_square, padded, rows_view, to_array
from qnfast._numerics.box cimport Box, clip
from qnfast._numerics.scales cimport guess_scales
from qnfast._protocol.driver cimport Driver, Outcome, Watch, counts_of, vector_or_null
from qnfast._protocol.request cimport Request, clear_request
from qnfast._verify.diagnosis cimport DIAGNOSIS_ROWS, tell_diagnosis
from qnfast._verify.second_order cimport CLEAR

# A vector for each row of a batch, or one for all.
cdef struct Shared:
    const double* first  # NULL for none
    Py_ssize_t stride


cdef Shared shared(object table, Py_ssize_t width) except *:
    if table is None or table.ndim == 1:
        return Shared(vector_or_null(table, width), 0)
    return Shared(vector_or_null(table.reshape(-1), len(table) * width), width)


cdef inline const double* row_of(Shared table, Py_ssize_t row) noexcept nogil:
    return table.first + row * table.stride if table.first else NULL


@cython.final
cdef class FitDriver(Driver):
    cdef Run* run
    cdef Py_ssize_t m, n
    cdef bint full  # J is an array
    cdef bint dense  # and there are n x n matrices too
    cdef bint supplied, absolute
    cdef bint ends_with_jacobian  # the result has J at x itself, and not from a tiny step before
    cdef double ftol, xtol, gtol
    cdef long long maxiter, max_nfev
    cdef const double* sizes  # x_scale, or NULL
    cdef const double* x_scale  # the same, unless it is one number for all
    cdef Shared y, weights
    cdef Box box
    cdef Residuals residuals
    cdef Linearization J
    cdef Subproblem subproblem
    cdef Checker checker
    cdef double* trial  # the residuals at the request's point, in the units of r,
    cdef double* change  # and their change from r
    cdef list matrices
    cdef object arrays

    def __init__(self, plan, dict tables):
        """`tables` may hold lower and upper; and y and weights, with a row for each run or one
        vector for all. All are contiguous doubles."""
        cdef Py_ssize_t m = plan.m, n = plan.n
        self.m, self.n, self.dense, self.matrices = m, n, plan.form == "dense", [None]
        self.supplied, self.absolute = plan.source == "separate", plan.absolute
        self.ends_with_jacobian = plan.reports_jacobian and (self.supplied or plan.loss != "linear")
        self.full = plan.full
        self.shareable = self.full and (plan.in_place or not self.supplied)
        self.ftol, self.xtol, self.gtol = plan.tolerances
        self.maxiter, self.max_nfev = plan.maxiter, plan.max_nfev
        self.sizes = vector_or_null(plan.x_scale, n)
        self.x_scale = self.sizes if plan.scales_region else NULL
        self.y, self.weights = shared(tables.get("y"), m), shared(tables.get("weights"), m)
        self.box.lower = vector_or_null(tables.get("lower"), n)
        self.box.upper = vector_or_null(tables.get("upper"), n)
        self.residuals = Residuals(m, plan.loss, plan.f_scale)
        if self.full:
            self.J = (Dense if self.dense else Wide)(n, not self.shareable)
        else:
            self.watch = Watch()
            self.J = Linearization(plan.form == "sparse", self.watch)
        self.subproblem, self.checker = Subproblem(self.J, m, n), Checker.__new__(Checker)
        self.arrays = tables, plan.x_scale, block(2, padded(m), &self.trial)
        self.change = self.trial + padded(m)
        self.allocate()

    cdef void lay_out(self, Layout* layout) noexcept nogil:
        cdef Run measured
        cdef Py_ssize_t k, m = self.m, n = self.n
        self.run = <Run*>take(layout, sizeof(Run))
        cdef Run* run = self.run if self.run else &measured
        cdef Request* request = &run.request
        cdef (double**)[13] named = [
            &request.x, &request.scales.typical, &run.x, &run.x0, &run.g, &run.norms, &run.D,
            &run.z, &run.kept_x, &run.crossed, &run.s, &run.plain, &run.direction]
        cdef double* vectors = take_doubles(layout, 13 * n + (3 * n + 7) // 8)
        for k in range(13):
            named[k][0] = vectors + k * n
        run.free = <unsigned char*>(vectors + 13 * n)
        run.pressed, run.kinked = run.free + n, run.free + 2 * n
        request.values, run.values = take_doubles(layout, m), take_doubles(layout, m)
        run.r, run.kept_values = take_doubles(layout, m), take_doubles(layout, m)
        run.bend, run.soft_weights = take_doubles(layout, m), take_doubles(layout, m)
        if self.dense:
            run.H, run.L = take_doubles(layout, n * n), take_doubles(layout, n * n)
            run.S = take_doubles(layout, n * n)
        if self.full:
            run.J = take_doubles(layout, n * padded(m))
        run.diagnosis_work = take_doubles(layout, DIAGNOSIS_ROWS * m)
        run.m, run.n, run.size, request.m, request.n = m, n, padded(m), m, n
        request.box = self.box
        if self.shareable:
            request.derivatives, request.stride, request.rows = run.J, run.size, m
        self.request, request.matrices = <Request*>self.run, <void*>self.matrices

    cdef void select(self, Request* request) noexcept nogil:
        self.request, self.run = request, <Run*>request

    cdef int start(self, const double* x0) except -1 nogil:
        cdef Run* run = self.run
        cdef Request* request = &run.request
        cdef Py_ssize_t j
        run.y, run.weights = row_of(self.y, request.row), row_of(self.weights, request.row)
        for j in range(self.n):
            request.x[j] = run.x[j] = run.x0[j] = clip(&request.box, j, x0[j])
            run.D[j] = run.pressed[j] = run.kinked[j] = 0
        clear_request(request)
        guess_scales(&request.scales, self.n, run.x, self.sizes)
        memset(&run.phase, 0, <char*>(run + 1) - <char*>&run.phase)
        forget_secant(run)
        fill(self.m, NAN, run.values)
        run.norm = run.true_norm = NAN
        run.pivot, run.pins.softness, run.pins.soft_norm = 1, 1, INFINITY
        return ask_values(self, STARTING)

    cdef int tell(self) except -1 nogil:
        cdef Phase phase = self.run.phase
        if phase == TRYING:
            tell_trial(self)
        elif phase == LINEARIZING:
            tell_jacobian(self)
        elif phase == STARTING:
            tell_start(self)
        elif phase == PROBING:
            tell_probe(self)
        elif phase == DIAGNOSING:
            tell_diagnosis(&self.run.diagnosis, self.run.diagnosis_work, self.request.values)
            go_on_diagnosing(self)
        elif phase == LOCATING:
            tell_side(self)
        else:
            tell_sample(self)
        return review_pins(self)

    cdef void conclude(self, Outcome* outcome) noexcept nogil:
        cdef Run* run = self.run
        cdef Py_ssize_t j, inert = 0
        run.has_jacobian &= not is_softened(run)
        for j in range(self.n):
            inert += self._is_without_effect(j)
            run.z[j] = run.g[j] * run.norms[j] * run.norm if run.has_jacobian else NAN
        outcome.x, outcome.g, outcome.extra = run.x, run.z, run.values
        outcome.f = self.residuals.cost(run)
        outcome.counts = counts_of(&run.request, run.nit, run.nreset)
        outcome.counts.detail = inert

    cdef inline bint _is_without_effect(self, Py_ssize_t j) noexcept nogil:
        return self.run.has_jacobian and self.run.request.reason != RESIDUAL and (
            not self.run.here.responds and has_no_slope(self.run, j))

    cdef int export(self, double* out) except -1 nogil:
        """The covariance, after a success or at a kink."""
        cdef int reason = self.request.reason
        if self.dense and self.run.has_jacobian and (0 < reason <= RESIDUAL or reason == KINK):
            finish(self)
            return write_covariance(self, out)
        fill(self.n * self.n, NAN, out)
        return 0

    # These four follow `outcome`.

    def covariance(self):
        cdef double* data
        matrix = new_square(self.n, &data)
        self.export(data)
        return matrix

    def values(self):
        return to_array(self.run.values, self.m)

    def without_effect(self):
        return [j for j in range(self.n) if self._is_without_effect(j)]

    def jacobian(self):
        """A matrix, or None if the run has ended without one, and factors on its rows or None."""
        if not self.run.has_jacobian:
            return None, None
        if self.shareable:
            finish(self)
            return rows_view(self.run.J, self.n, self.m, self.run.size).T * to_array(
                self.run.norms, self.n), None
        if self.residuals.loss == LINEAR:
            weights = self.run.weights
            return self.matrices[0], to_array(weights, self.m) if weights else None
        self.residuals.curvatures(self.run, False, self.trial)
        return self.matrices[0], to_array(self.trial, self.m)

    def progress(self):
        """A row of the trace."""
        run = self.run
        return (run.nit, self.residuals.cost(run),
                top(run.n, run.norms, run.g) * run.norm, NAN,
                top(run.n, NULL, run.kept_x) if run.nit else 0, run.request.nfev, run.request.njev)

    def point(self):
        return to_array(self.run.x, self.n), self.values()
