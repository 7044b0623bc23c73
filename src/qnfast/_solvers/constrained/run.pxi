# The state of one run of sequential quadratic programming (SQP). The solver never calls the user's
# functions. It writes a point into `request` and returns WAIT, and its caller evaluates them there.
# Each stage of the solver is a function that takes a Run and returns the next Action.
#
#     at            the iterate, and the data there
#     g, c          the gradient of f, and the constraints' values
#     B, H          the approximate Hessian of the Lagrangian, and its inverse
#     kink          a jump in a gradient
#     cut           a cutting plane for a constraint with kinks
#     edge          a value of x[j] at which a function becomes undefined
#     diagnosis     a search for noise and kinks, which samples the functions along a line
#     restoration   a phase that minimizes the constraint violation in place of f
#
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
    CROSSING  # a point that tests whether an equality is really an inequality, as max(0, c) == 0 is
    CHECKING  # a point for the check for wrong derivatives
    ENDING  # the best feasible point, at which a failed run is to end

cdef enum Action:  # what to do next; `follow` in driver.pyx carries out each action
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
    # The values of the user's constraint function k are c[first_rows[k]:first_rows[k + 1]].
    cdef Py_ssize_t[::1] first_rows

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
    # `trial_g` is the gradient of f, and is a view into `derivatives`. `user_c` holds the
    # constraints' values, and is a view into `values`.
    cdef double[::1] trial_g, user_c
    cdef Matrix A
    cdef list blocks  # the sparse Jacobian of each of the user's functions
    cdef double[::1] c  # a copy of `user_c`, but with h(x) for a constraint |h(x)| or h(x)^2
    cdef unsigned char[::1] skipped  # whether finite differences are to skip each g[j]
    # `s` is the step to x. `r` is the Lagrangian's gradient before it, and `y` the change in `r`.
    cdef double[::1] s, y, r
    # If a constraint has kinks, the Jacobian is taken at unshifted_x + shift, away from the kink.
    cdef double[::1] shift, unshifted_x
    # These two names share one buffer. While the shifted point is evaluated, it holds c at
    # `unshifted_x`. Afterwards it holds c at the shifted point.
    cdef double[::1] unshifted_c, shifted_c
    cdef unsigned char[::1] jumps  # for each constraint, the number of recent jumps in its slope
    # `g` is the unscaled gradient at the iterate. `extra` holds the m multipliers, followed by the
    # largest constraint violation.
    cdef double[::1] g, extra

    # checkpoint.pxi saves the scalars below as one block of memory.
    #
    # The user's f at the iterate. By contrast, `at.f` is the function being minimized: normally a
    # multiple of f, but the violation during a restoration.
    cdef double f
    cdef long long nit, nskip, nreset
    # `alpha` is the last step length, and `step` is max |s[j]| for that step. `first_x_max` is the
    # largest typical magnitude of a variable at the start.
    cdef double alpha, step, first_x_max
    cdef bint resuming  # a checkpoint held only part of the state, so the run restarts at its x
    # `begin` in start.pxi clears all the fields from here on:
    cdef Phase phase
    # `projected` says that x0 was projected onto the linear constraints. `moved_inside` says that
    # x0 was moved off its bounds.
    cdef bint projected, moved_inside
    cdef double first_f, highest_f, lowest_f  # the first, highest and lowest values of at.f
    cdef bint shifted  # the point being evaluated is unshifted_x + shift
    cdef bint has_predicted  # some g[j] at the iterate was predicted by B, and not computed
    cdef bint accurate  # the finite differences at the iterate are corrected for truncation error
    cdef double refreshed_decrease  # the predicted decrease of f when all of g was last computed
    # `converged` says that the iterate passes the first-order test. `polished` says that the
    # previous iterate passed it.
    cdef bint converged, polished
    cdef int polishing  # the number of steps since the first-order test began to hold
    cdef Progress progress
    # The number of poor steps since the violation last reached a new low. A step is poor if its
    # alpha is small, or if the linearized constraints conflicted.
    cdef int stuck
    cdef double low_violation
    # `new_cuts` counts the rounds of cuts at this iterate; `passes` counts the subproblems solved.
    cdef int new_cuts, passes
    # d'Bd for the step d before the last cut. An unchanged d'Bd shows that the cut had no effect.
    cdef double cut_curvature
    cdef double recent_step  # after each step, becomes max(`step`, `recent_step` / 2)
    cdef double last_decrease  # the absolute change of the merit function over the last step
    cdef double last_change  # the absolute change of the Lagrangian over the last step
    # An unexpected decrease of the merit function, which a nearby point must confirm. 0 if none.
    cdef double claimed
    cdef int undefined  # the number of full steps (alpha = 1) that met a NaN or an inf
    cdef bint kinks  # some constraint has a kink, or has the form |h(x)| or h(x)^2
    cdef bint jumped  # a constraint's slope jumped on the last step, and also on an earlier step
    # The rough length of a step that seems to have met a kink, relative to `at.lengths`. It is 0 if
    # no such step awaits a diagnosis.
    cdef double kink_step
    cdef int kink_suspicions  # the number of steps that have seemed to meet a kink
    cdef bint sought_kink  # a diagnosis has tested whether a kink spoils the finite differences
    cdef int remedies  # the number of attempts to recover from the current stall
    cdef double line_step  # the spacing of the next diagnosis's points, relative to at.lengths
    # The number of edges that proved false, plus the moves off a saddle point that led no lower.
    cdef int escapes
    # `escape_f` is the lowest f at which the run has left a saddle point. `uncut_f` is f when
    # distant cuts were last dropped, or inf if they must be dropped before the run may succeed.
    cdef double escape_f, uncut_f
    # After H is reset for being too small, f must fall below this before that test is repeated.
    cdef double mended_f
    cdef Py_ssize_t probed  # the supposed edges of x[:probed] have been tested
    cdef bint crossed  # the equality constraints have been tested for the form max(0, c) == 0
    cdef int verdict  # the reason for stopping, to be reported unless the derivatives prove wrong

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
        """Allocates the vectors of `request`, and writes the linear constraints' fixed Jacobian."""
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
        """Asks for the derivatives at the iterate again. If `accurate` is true, all are recomputed
        by more accurate finite differences. Otherwise only the predicted g[j] are computed."""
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
        """Whether to blame a failure on a kink. If several steps seemed to meet a kink, no
        diagnosis need confirm it. The reason is that a diagnosis can miss a kink that is a single
        point, as where two eigenvalues meet."""
        return self.kinks or self.diagnoser.f_had_kink or self.kink_suspicions >= MAX_REMEDIES
