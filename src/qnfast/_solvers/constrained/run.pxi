# One run of the SQP: its request, its parts and its state. The includes that follow are functions
# of a Run that return the next Action, and driver.pyx carries that out. A row is one constraint.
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

cdef enum Phase:  # what the request asks for
    STARTING  # the first point
    SEARCHING  # a trial of the line search
    CUTTING  # the Jacobian at a refused trial, for a cutting plane
    MEASURING  # a point of the second-order check
    REFINING  # better differences at the iterate
    RESTARTING  # a point at which the iteration begins anew
    DIAGNOSING  # a point on a line that shows noise and kinks
    PROBING  # a point beyond a supposed edge of the domain
    CROSSING  # a point just across the limits of some equations
    CHECKING  # a point of the derivative check
    ENDING  # the best feasible point, at which a failed run ends

cdef enum Action:  # `follow` in driver.pyx names the function for each
    WAIT  # a request is out, or the run has ended
    RESTART, ITERATE, BEGIN_SEARCH, TAKE_STEP
    BEGIN_SECOND_ORDER, ADVANCE_SECOND_ORDER, CONCLUDE, SUCCEED, CHECK_DERIVATIVES
    STALL, DIAGNOSE, ADVANCE_DIAGNOSIS, RESET_HESSIAN, FAIL
    BEGIN_RESTORATION, END_ATTEMPT, LEAVE_RESTORATION
    RAISED  # an exception has been raised


@cython.final
cdef class Run:
    cdef Request request
    cdef long long maxiter
    cdef object x_scale_array
    cdef const double* x_scale  # NULL if it is not given
    cdef Py_ssize_t[::1] first_rows  # each constraint function's first row, and then m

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

    # The trial, which is the request's point:
    cdef double[::1] x, values, derivatives  # the request's own vectors
    cdef double[::1] trial_g, user_c  # the user's g within `derivatives`, and c within `values`
    cdef Matrix A
    cdef list blocks  # the sparse Jacobian of each function
    cdef double[::1] c  # user_c, with h in place of each row that is abs(h) or h^2
    cdef unsigned char[::1] skipped  # the components of g that differences are to leave out
    cdef double[::1] s, y, r  # x - at.x; the change in the Lagrangian's gradient; its value at at.x
    # The Jacobian of rows with kinks is taken at unshifted_x + shift: see points.pxi.
    cdef double[::1] shift, unshifted_x
    cdef double[::1] unshifted_c, shifted_c  # one vector, before and after the shifted answer
    cdef unsigned char[::1] jumps  # for each row, a count of recent steps on which its slope jumped
    cdef double[::1] g, extra  # the user's g at the iterate; the multipliers, and the max violation

    # Scalars, which checkpoint.pxi saves as one range. `start` sets these:
    cdef double f  # the user's f at the iterate, whereas at.f is rescaled, or is a restoration's
    cdef long long nit, nskip, nreset
    cdef double alpha, step, first_x_max  # the last step's alpha and max norm; the max norm of x0
    cdef bint resuming  # the run was restored from a durable state, and begins again at its iterate
    # `begin` clears these:
    cdef Phase phase
    cdef bint projected, moved_inside  # x0 was moved onto the linear rows; off a bound
    cdef double first_f, highest_f, lowest_f  # values of at.f
    cdef bint shifted  # the request is for the Jacobian at unshifted_x + shift
    cdef bint has_predicted  # some components of the iterate's g are predicted, not differenced
    cdef bint accurate  # the iterate's differences have had their truncation error removed
    cdef double refreshed_decrease  # the predicted decrease when all of g was last differenced
    cdef bint converged, polished  # the first-order test holds here; it held one iterate before
    cdef int polishing  # the number of steps since the first-order test began to hold
    cdef Progress progress
    cdef int stuck  # the number of short or elastic steps since the violation reached a new low
    cdef double low_violation
    cdef int new_cuts, passes  # the number of cuts made, and of QPs solved, since the last step
    cdef double cut_curvature  # d'Bd before the last cut. If it is unchanged, that cut did nothing
    cdef double recent_step  # the longest step so far, halved for each step since
    cdef double last_decrease  # the merit's change over the last step
    cdef double claimed  # a surprising decrease that a neighbouring trial is to confirm; or 0
    cdef int undefined  # the number of full steps at which a function was undefined
    cdef bint kinks  # some row is known to have a kink or a fold
    cdef bint jumped  # a row's slope jumped on the last step, and on an earlier one
    cdef double kink_step  # the length of a step that seems to have met a kink; or 0
    cdef int kink_suspicions  # the number of steps that have seemed to meet a kink
    cdef bint sought_kink  # a diagnosis has looked for a kink as the cause of poor differences
    cdef int remedies  # the number of remedies tried on the present stall
    cdef double line_step  # the spacing of the points for the action DIAGNOSE, in length scales
    cdef int escapes  # the number of moves off a saddle, or past an edge, that have gained nothing
    cdef double escape_f, uncut_f  # f when a saddle was last left; when far cuts were last dropped
    cdef double mended_f  # H may be reset for its scaling again once f is below this
    cdef Py_ssize_t probed  # the edges of the variables before this one have been confirmed
    cdef bint crossed  # the equations have been tested for clipping, as in max(0, c) == 0
    cdef int verdict  # the Reason that the run ends with, unless its derivatives prove wrong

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
        """The rows of linear constraints are written to its Jacobian here, once."""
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

    # Requests, and the actions that take an argument.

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
        """Asks for the iterate's derivatives again: all of them by more accurate differences, or
        else only the components that were predicted."""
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

    # Questions.

    cdef inline bint has_derivatives(self) noexcept nogil:
        return self.request.have_constraints & DERIVATIVES

    cdef bint is_defined(self) noexcept nogil:
        """Whether the trial has all that was asked for, and all that it has is finite."""
        if not is_finite(self.values):
            return False
        if not self.has_derivatives():
            return not self.request.want & DERIVATIVES
        return is_finite(self.derivatives) and (self.at.dense or is_finite(self.A.values))

    cdef bint is_forbidden(self) noexcept nogil:
        """Whether f was not called at the trial, because it violates a keep_feasible row."""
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
        """Whether to blame a failure on a kink. Repeated suspicion is enough, since a diagnosis's
        line can miss the tip of a cone, such as two eigenvalues make where they meet."""
        return self.kinks or self.diagnoser.f_had_kink or self.kink_suspicions >= MAX_REMEDIES
