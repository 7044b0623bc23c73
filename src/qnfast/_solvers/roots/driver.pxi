# The equation driver: a run's block, its Jacobians, and its outcome.
cimport cython
from libc.math cimport INFINITY, NAN
from libc.string cimport memset

from qnfast._kernels.layout cimport Layout, take, take_doubles
from qnfast._kernels.loops cimport fill, top
from qnfast._kernels.vectors cimport block, to_array
from qnfast._models.jacobians cimport Jacobian
from qnfast._numerics.box cimport Box, clip
from qnfast._protocol.codes cimport LOCAL_MINIMUM
from qnfast._protocol.driver cimport Driver, Outcome, counts_of, vector_or_null
from qnfast._protocol.request cimport Request, clear_request

cdef enum:
    NAMED_VECTORS = 20

STRATEGIES = {"trust-region": TRUST_REGION, "griewank": GRIEWANK, "mixing": MIXING}


cdef int provide(Run* run, double** vectors, int count) except -1 nogil:
    """One of the groups of vectors that few runs need."""
    if vectors[0] == NULL:
        with gil:
            (<RootDriver>run.driver).extras.append(block(count, run.n, vectors))
    return 0


@cython.final
cdef class RootDriver(Driver):
    cdef Run* run
    cdef Py_ssize_t n
    cdef Settings settings
    cdef Box box
    cdef Jacobian B
    cdef Jacobian differenced  # the form that differences fill, which need not be that of jac0
    cdef readonly object jacobians
    cdef object jac0, arrays
    cdef list extras  # vectors beyond the block
    cdef bint comes_with_residual  # a supplied Jacobian does
    cdef list matrices  # the request's
    cdef object at_iterate  # the one that came with the iterate's residual

    def __init__(self, plan, jacobians):
        """`jacobians` is a `Jacobians` of _problems/jacobians.py."""
        cdef Settings* settings = &self.settings
        self.n, self.jacobians, self.jac0 = plan.n, jacobians, plan.jac0
        self.extras, self.matrices, self.differenced = [], [None], jacobians.first()
        self.arrays = lower, upper, x_scale = plan.lower, plan.upper, plan.x_scale
        self.box.lower = vector_or_null(lower, self.n)
        self.box.upper = vector_or_null(upper, self.n)
        settings.x_scale = vector_or_null(x_scale, self.n)
        settings.first = STRATEGIES[plan.strategies[0]]
        settings.last = STRATEGIES[plan.strategies[1]]
        settings.searches, settings.maxiter = plan.searches, plan.maxiter
        settings.given, settings.has_jac0 = plan.tolerances is not None, self.jac0 is not None
        if settings.given:
            settings.fatol, settings.ftol, settings.xatol, settings.xtol = plan.tolerances
        settings.scalar_jac0 = self.jac0 if isinstance(self.jac0, float) else NAN
        settings.supplied, self.comes_with_residual = jacobians.supplied, plan.source == "together"
        settings.checks = plan.in_place or settings.supplied and jacobians.elements is None
        self.allocate()
        self.use(self.differenced)

    cdef void lay_out(self, Layout* layout) noexcept nogil:
        cdef Run measured
        self.run = <Run*>take(layout, sizeof(Run))
        cdef Run* run = self.run if self.run else &measured
        cdef Request* request = &run.request
        cdef (double**)[NAMED_VECTORS] named = [
            &request.x, &request.values, &run.x, &run.r, &run.d, &run.x0, &run.r0, &run.best_x,
            &run.best_r, &run.scale, &run.unit, &run.weight, &run.first_scale, &run.largest,
            &request.scales.typical, &run.s, &run.mark, &run.first_weight, &run.earlier_x,
            &run.earlier_r]
        cdef double* vectors = take_doubles(layout, (NAMED_VECTORS + WORK) * self.n)
        cdef int k
        for k in range(NAMED_VECTORS):
            named[k][0] = vectors + k * self.n
        for k in range(WORK):
            run.work[k] = vectors + (NAMED_VECTORS + k) * self.n
        self.request, run.driver, run.settings = <Request*>self.run, <void*>self, &self.settings
        run.n = request.m = request.n = self.n
        request.box, request.matrices = self.box, <void*>self.matrices
        request.scales.ceiling, request.scales.largest = INFINITY, run.largest
        request.scales.given = self.settings.x_scale != NULL

    cdef int use(self, Jacobian B) except -1:
        self.B, self.run.B, self.run.whole = B, <void*>B, B is not None and B.whole
        return 0

    cdef int load(self, matrix) except -1:
        return self.use(self.jacobians(matrix))

    cdef int keep_jacobian(self) except -1:
        """The trial has become the iterate."""
        self.at_iterate = self.matrices[0]
        self.jacobians.keep()
        return 0

    cdef int load_supplied(self) except -1:
        return self.load(self.at_iterate if self.comes_with_residual else self.matrices[0])

    cdef int turn_to_differences(self) except -1 nogil:
        if self.B is not self.differenced:
            with gil:
                self.use(self.differenced)
        self.request.derivatives, self.request.rows = self.B.entries(&self.request.stride), self.n
        return 0

    cdef int start(self, const double* x0) except -1 nogil:
        cdef Run* run = self.run
        cdef Py_ssize_t j
        for j in range(self.n):
            run.request.x[j] = run.x0[j] = run.best_x[j] = clip(&run.request.box, j, x0[j])
        fill(self.n, NAN, run.best_r)
        clear_request(&run.request)
        memset(&run.norm, 0, <char*>(run + 1) - <char*>&run.norm)
        run.best_norm, run.strategy = INFINITY, self.settings.first
        run.starts.patient = run.strategy != TRUST_REGION
        return ask_for(run, STARTING)

    cdef int tell(self) except -1 nogil:
        return take_answer(self.run)

    cdef void notice(self, const double* x, const double* values, Py_ssize_t j) noexcept nogil:
        note_point(self.run, x, values)

    cdef int interrupt(self, int reason) except -1 nogil:
        self.request.reason = self.request.reason or reason
        return 0

    cdef void conclude(self, Outcome* outcome) noexcept nogil:
        cdef Run* run = self.run
        outcome.x, outcome.g = run.best_x, run.best_r
        if run.at_iterate:
            outcome.x, outcome.g = run.x, run.r
        elif run.request.reason == LOCAL_MINIMUM and not best_is_near_kept(run):
            outcome.x, outcome.g = run.kept, run.kept + self.n
        outcome.f = top(self.n, NULL, outcome.g)
        outcome.counts = counts_of(&run.request, run.nit, run.nreset)
        outcome.counts.detail = run.at_iterate and run.starts.further

    def progress(self):
        """A row of the trace."""
        run = self.run
        return (run.nit, run.norm, top(run.n, NULL, run.r), run.alpha, run.step if run.alpha else 0,
                run.request.nfev, run.request.njev)

    def point(self):
        return to_array(self.run.x, self.n), to_array(self.run.r, self.n)

    def jacobian(self):
        """B, or None if there is none yet, or it belongs to a descent that led nowhere."""
        if not self.run.has_jacobian or self.run.starts.taken and not self.run.at_iterate:
            return None
        return self.B.matrix()
