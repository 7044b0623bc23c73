# The state of one run of sequential quadratic programming (SQP). The solver never calls the user's
# functions: it writes a point into `request` and returns WAIT, and its caller evaluates them there.
# Each stage of the solver is a function of a Run that returns the next Action for driver.pyx.
# `at` is the iterate, g the gradient of f, and H the approximate inverse Hessian. A "kink" is a
# jump in a gradient, a "cut" a cutting plane for a constraint with kinks, and an "edge" a value of
# x[j] at which a function becomes undefined. A "diagnosis" samples a line for noise and kinks.
# Uses: active_set, conditions, cuts, derivatives, diagnosis, feasibility, folds, iterate, limited
# Uses: matrix, merit, restoration, scales, second_order, steps, subproblem
import numpy as np

cimport cython
from libc.stdint cimport uint64_t
from libc.string cimport memset

from qnfast._kernels.vectors cimport padded, rows_view
from qnfast._kernels.views cimport assign, is_finite, set_all
from qnfast._protocol.driver cimport vector_or_null
from qnfast._protocol.request cimport BOTH, DERIVATIVES, VALUES, Request, ask, ask_constraints
from qnfast._verify.progress cimport MAX_REMEDIES, Progress

cdef enum Phase:  # which kind of point is being evaluated
    STARTING  # the first point
    SEARCHING  # a trial point of the line search
    CUTTING  # a rejected trial point, whose Jacobian is needed for a cutting plane
    MEASURING  # a point for the second-order optimality check
    REFINING  # the iterate, whose finite differences are to be improved
    RESTARTING  # a point from which the iteration is to restart
    DIAGNOSING  # a point for a diagnosis
    PROBING  # a point beyond a supposed edge, to test whether a function is undefined there
    CROSSING  # a point that tests whether an equality constraint has the form max(0, c) == 0
    CHECKING  # a point for the check for wrong derivatives
    ENDING  # the best feasible point, at which a failed run is to end

cdef enum Action:  # what to do next. `follow` in driver.pyx calls the function for each
    WAIT  # return to the caller: a point awaits evaluation, or the run has ended
    RESTART, ITERATE, BEGIN_SEARCH, TAKE_STEP
    BEGIN_SECOND_ORDER, ADVANCE_SECOND_ORDER, CONCLUDE, SUCCEED, CHECK_DERIVATIVES
    STALL, DIAGNOSE, ADVANCE_DIAGNOSIS, RESET_HESSIAN, FAIL
    BEGIN_RESTORATION, END_ATTEMPT, LEAVE_RESTORATION
    RAISED  # a Python exception has been raised


@cython.final
cdef class Run:
    cdef Request request
    cdef long long maxiter
    cdef object x_scale_array
    cdef const double* x_scale  # NULL unless the user has given x_scale
    cdef Py_ssize_t[::1] first_rows  # where each constraint function's values start in c; then m

    cdef Iterate at
    cdef Scaling scaling
    cdef Subproblem qp
    cdef Feasibility feasibility
    cdef Conditions conditions
    cdef Restoration restoration
    cdef Steps steps
    cdef Merit merit
    cdef Checker check
    cdef DerivativeCheck derivative_check
    cdef Folds folds
    cdef Cuts cuts
    cdef Diagnoser diagnoser

    # The trial point, at which the user's functions are evaluated, and their results there:
    cdef double[::1] x, values, derivatives  # `request` points at these vectors
    cdef double[::1] trial_g, user_c  # views: g within `derivatives`; the constraints in `values`
    cdef Matrix A
    cdef list blocks  # the sparse Jacobian of each of the user's functions
    cdef double[::1] c  # user_c, except that a constraint |h(x)| or h(x)^2 is replaced by h(x)
    cdef unsigned char[::1] skipped  # skipped[j]: finite differences are not to compute g[j]
    cdef double[::1] s, y, r  # s = x - at.x; the Lagrangian's gradient goes from r to r + y
    # If a constraint has kinks, the Jacobian is taken at unshifted_x + shift, away from the kink.
    cdef double[::1] shift, unshifted_x
    cdef double[::1] unshifted_c, shifted_c  # one buffer: c at unshifted_x, later c after the shift
    cdef unsigned char[::1] jumps  # per constraint, how many recent steps showed a jump in slope
    cdef double[::1] g, extra  # the user's g at the iterate; the m multipliers, then max violation

    # checkpoint.pxi saves the scalars below as one block of memory. `start` sets the first group:
    cdef double f  # the user's f at the iterate. at.f is scaled, or is the violation in restoration
    cdef long long nit, nskip, nreset
    cdef double alpha, step, first_x_max  # the last step's alpha and max |s|; max(at.typical) at x0
    cdef bint resuming  # a checkpoint held only part of the state, so the run restarts at its x
    # `begin` clears the rest:
    cdef Phase phase
    cdef bint projected, moved_inside  # x0 was projected onto linear constraints; moved off bounds
    cdef double first_f, highest_f, lowest_f  # the first, highest and lowest values of at.f
    cdef bint shifted  # the point being evaluated is unshifted_x + shift
    cdef bint has_predicted  # some g[j] at the iterate is a quasi-Newton prediction, not computed
    cdef bint accurate  # the finite differences at the iterate are corrected for truncation error
    cdef double refreshed_decrease  # the predicted decrease of f when every g[j] was last computed
    cdef bint converged, polished  # the first-order test holds here; held at the last iterate
    cdef int polishing  # the number of steps since the first-order test began to hold
    cdef Progress progress
    cdef int stuck  # the number of short or elastic-mode steps since the violation's last new low
    cdef double low_violation
    cdef int new_cuts, passes  # the number of cuts made, and of subproblems solved, at this x
    cdef double cut_curvature  # d'Bd before the last cut. If it stays the same, the cut did nothing
    cdef double recent_step  # becomes max(step, recent_step / 2) after each step
    cdef double last_decrease  # the absolute change of the merit function over the last step
    cdef double claimed  # an unexpected fall in the merit, which a nearby point must confirm; or 0
    cdef int undefined  # the number of full steps (alpha = 1) that met a NaN or an inf
    cdef bint kinks  # some constraint has a kink, or has the form |h(x)| or h(x)^2
    cdef bint jumped  # a constraint's slope jumped on the last step, and also on an earlier step
    cdef double kink_step  # the length of a step that seems to have met a kink; or 0
    cdef int kink_suspicions  # the number of steps that have seemed to meet a kink
    cdef bint sought_kink  # a diagnosis has tested whether a kink spoils the finite differences
    cdef int remedies  # how many times `stall` has tried to get past the current lack of progress
    cdef double line_step  # the spacing of the next diagnosis's points, relative to at.lengths
    cdef int escapes  # the number of moves past a supposed edge, and fruitless moves off a saddle
    cdef double escape_f, uncut_f  # f when a saddle was last left; f when distant cuts were dropped
    cdef double mended_f  # after a reset of a badly scaled H, the next waits until f is below this
    cdef Py_ssize_t probed  # for each j < probed, any supposed edge of x[j] has been tested
    cdef bint crossed  # the equality constraints have been tested for the form max(0, c) == 0
    cdef int verdict  # the reason for stopping that is reported, unless the derivatives prove wrong

    def __init__(self, plan, watch):
        cdef Iterate at = Iterate(plan)
        self.at, self.scaling = at, Scaling(at)
        self.qp = ActiveSet(at) if at.dense else Limited(at, plan.base.maxcor, watch)
        self.feasibility = Feasibility(at, plan.feasibility_tol)
        self.conditions = Conditions(self.qp, self.feasibility, plan.gtol, plan.ftol)
        self.restoration = Restoration(at)
        self.steps, self.merit = Steps(self.qp, self.restoration), Merit(self.qp)
        self.check = Checker(self.conditions, self.scaling)
        self.derivative_check = DerivativeCheck(self.conditions)
        self.folds, self.cuts = Folds(self.feasibility), Cuts(self.qp)
        self.diagnoser = Diagnoser(self.conditions, self.folds)
        self.maxiter = plan.base.maxiter
        self.x_scale_array = plan.base.x_scale
        self.x_scale = vector_or_null(self.x_scale_array, at.n)

        space, n, m = at.workspace, at.n, at.m
        self.s, self.y, self.r = space.vector(n), space.vector(n), space.vector(n)
        self.g, self.extra, self.c = space.vector(n), space.vector(m + 1), space.vector(m)
        self.shift, self.unshifted_x = space.vector(n), space.vector(n)
        self.unshifted_c = self.shifted_c = space.vector(m)
        self.skipped, self.jumps = space.flags(n), space.flags(m)
        self._make_request(plan.constraints)

    cdef int _make_request(self, constraints) except -1:
        """Allocates `request`, and fills in the linear constraints' Jacobian once for all."""
        cdef Request* request = &self.request
        cdef Py_ssize_t n = self.at.n, m = self.at.m, functions = len(constraints.blocks)
        space = self.at.workspace
        self.first_rows = np.array([part.rows.start for part in constraints.blocks] + [m], np.intp)
        request.n, request.m, request.box = n, 1 + m, self.at.box
        request.rows = 1 + m if self.at.dense else 1
        request.stride = padded(n)
        self.x = self.check.x = space.vector(n)
        self.values = space.vector(1 + m)
        self.derivatives = space.vector(request.rows * request.stride)
        self.trial_g, self.user_c = self.derivatives[:n], self.values[1:]
        self.A, self.blocks = Matrix(n), [None] * (1 + functions)
        request.x, request.values = &self.x[0], &self.values[0]
        request.derivatives, request.matrices = &self.derivatives[0], <void*>self.blocks
        request.constraint_digits = <uint64_t*>space.take(functions * sizeof(uint64_t))
        if self.at.dense:
            self.A.values = self.derivatives[request.stride:]
            constraints.write_linear(rows_view(request.derivatives + padded(n), m, n, padded(n)))
        else:
            self.A.hold(constraints.sparse_linear(n))
        return self.at.take_jacobian(self.A)

    cdef Action ask(self, Phase phase, int want) noexcept nogil:
        self.phase = phase
        if self.restoration.without_f:
            self.values[0] = 0
            set_all(self.trial_g, 0)
            ask_constraints(&self.request, want)
        else:
            ask(&self.request, want)
        return WAIT

    cdef Action ask_constraints(self, Phase phase, int want) noexcept nogil:
        self.phase = phase
        ask_constraints(&self.request, want)
        return WAIT

    cdef Action visit(self, Phase phase, const double[::1] x) noexcept nogil:
        """Asks for all values and derivatives at x."""
        assign(self.x, x)
        self.skip_none()
        return self.ask(phase, BOTH)

    cdef Action refine(self, bint accurate) noexcept nogil:
        """Asks for the derivatives at the iterate again. With `accurate`, all are recomputed by
        more accurate differences. Without it, only the g[j] that were predicted are computed."""
        cdef Py_ssize_t j
        accurate &= not self.accurate or self.request.differences.central
        self.request.differences.accurate |= accurate
        self.visit(REFINING, self.at.x)
        if self.restoration.without_f:
            return WAIT
        self.values[0] = self.f
        assign(self.user_c, self.at.user_c)
        assign(self.trial_g, self.g)
        self.request.have = VALUES if self.request.differences.used else BOTH
        self.request.have_constraints = VALUES
        if not accurate:
            for j in range(self.at.n):
                self.skipped[j] = not self.at.predicted[j]
        return WAIT

    cdef inline void skip_none(self) noexcept nogil:
        memset(&self.skipped[0], 0, self.at.n)

    cdef void forget_jumps(self) noexcept nogil:
        cdef Py_ssize_t i
        for i in range(self.at.m):
            self.jumps[i] = 0

    cdef inline Action end(self, int reason) noexcept nogil:
        self.request.reason = reason
        return WAIT

    cdef inline Action succeed(self, int reason) noexcept nogil:
        self.verdict = reason
        return SUCCEED

    cdef inline Action end_after_check(self, int reason) noexcept nogil:
        self.verdict = reason
        return CHECK_DERIVATIVES

    cdef inline Action diagnose(self, double line_step) noexcept nogil:
        self.line_step = line_step
        return DIAGNOSE

    cdef inline bint has_derivatives(self) noexcept nogil:
        return self.request.have_constraints & DERIVATIVES

    cdef bint is_defined(self) noexcept nogil:
        """Whether all values and requested derivatives at the trial point exist and are finite."""
        if not is_finite(self.values):
            return False
        if not self.has_derivatives():
            return not self.request.want & DERIVATIVES
        return is_finite(self.derivatives) and (self.at.dense or is_finite(self.A.values))

    cdef bint is_forbidden(self) noexcept nogil:
        """Whether the trial point violates a keep_feasible constraint, so f was not called."""
        return not self.restoration.without_f and is_finite(self.c) and (
            self.feasibility.forbids(self.user_c))

    cdef inline bint is_differenced(self) noexcept nogil:
        return self.request.differences.inexact or self.at.differenced

    cdef inline bint can_refine(self) noexcept nogil:
        """Whether the iterate's derivatives could be made more accurate."""
        return self.has_predicted or self.is_differenced() and not self.accurate

    cdef inline bint may_diagnose(self) noexcept nogil:
        return self.diagnoser.count < MAX_REMEDIES

    cdef bint suspects_kink(self) noexcept nogil:
        """Whether to blame a failure on a kink. Several steps that seemed to meet one suffice,
        since a diagnosis can miss a kink that is a single point, as where two eigenvalues meet."""
        return self.kinks or self.diagnoser.f_had_kink or self.kink_suspicions >= MAX_REMEDIES
