"""Sequential quadratic programming (SQP).

Each iteration solves a quadratic program (QP), and tests the iterate for convergence. It then makes
a line search on a merit function, and updates the approximate Hessian of the Lagrangian."""
include "matrix.pxi"
include "iterate.pxi"
include "scales.pxi"
include "subproblem.pxi"
include "basis.pxi"
include "hessian.pxi"
include "active_set.pxi"
include "limited.pxi"
include "feasibility.pxi"
include "conditions.pxi"
include "restoration.pxi"
include "steps.pxi"
include "merit.pxi"
include "recent.pxi"
include "second_order.pxi"
include "derivatives.pxi"
include "folds.pxi"
include "cuts.pxi"
include "diagnosis.pxi"
include "run.pxi"
include "kinks.pxi"
include "points.pxi"
include "start.pxi"
include "iteration.pxi"
include "search.pxi"
include "curvature.pxi"
include "success.pxi"
include "stall.pxi"
include "checkpoint.pxi"

cimport cython

from qnfast._kernels.vectors cimport Serializer, copy_of, from_array
from qnfast._kernels.views cimport address, assign, max_norm
from qnfast._numerics.scales cimport is_unbounded
from qnfast._protocol.codes cimport KINK, NO_PROGRESS, RUNNING, UNBOUNDED
from qnfast._protocol.driver cimport Driver, Outcome, Watch, counts_of
from qnfast._verify.progress cimport patience

# The run ends if it solves more QPs than this without taking a step. Normal runs need far fewer.
# The QPs that follow new cutting planes have a separate allowance.
cdef const int MAX_PASSES = 200
# Feasibility restoration begins after this many steps that fail to reduce the violation.
cdef const int MAX_STUCK = 5
# max |x[j]| is multiplied by this factor before the test for an unbounded problem. Without the
# factor, rounding errors would swamp the constraints' constant terms before the test was met.
cdef const double GROWTH_FACTOR = 1e30


cdef Action iterate(Run run) except RAISED nogil:
    """Solves the QP at the iterate, and returns the solver's next action."""
    cdef bint restoring = run.restoration.active
    cdef Action action
    cdef Py_ssize_t i
    run.request.milestones = run.nit + 1
    run.converged = False
    run.passes += 1
    if run.passes > MAX_PASSES + 2 * (run.at.rows - run.at.m):
        return run.end(KINK if run.kinks else NO_PROGRESS)
    # The user may mark constraints as `keep_feasible`. f must not be called until those constraints
    # hold exactly, with no tolerance.
    if run.restoration.without_f:
        if not run.feasibility.forbids(run.at.user_c):
            return LEAVE_RESTORATION
    elif restoring and (run.feasibility.is_feasible() or run.restoration.has_done_enough()):
        return LEAVE_RESTORATION
    if run.kinks:
        for i in range(run.at.m):
            if run.folds.is_refuted(i):
                run.folds.give_up(i)
                return run.visit(RESTARTING, run.at.x)
    if run.kink_step and run.may_diagnose():
        return run.diagnose(2 * run.kink_step)
    if not solve_qp(run):
        return run.refine(False) if run.has_predicted else mend_qp(run)
    if restoring:
        if run.restoration.is_minimum(run.qp.curvature):
            run.converged = True
            return run.refine(True) if run.can_refine() else END_ATTEMPT
    elif (action := test_iterate(run)) != BEGIN_SEARCH:
        return action
    elif is_unbounded(run.f, GROWTH_FACTOR * max_norm(run.at.x), run.first_x_max):
        return run.end(UNBOUNDED)
    if run.nit >= run.maxiter:
        return run_out(run)
    if run.stuck >= MAX_STUCK and not restoring:
        return BEGIN_RESTORATION
    if run.progress.idle > (patience(0) if restoring else patience(run.at.n) // 2):
        return STALL
    return BEGIN_SEARCH


cdef Action tell(Run run) except RAISED nogil:
    """Passes the values of the user's functions to the phase of the run that asked for them."""
    if run.resuming:
        run.resuming = False
        return begin(run)
    if run.kinks and run.has_derivatives() and not run.shifted:
        return ask_shifted(run)
    read_answer(run)
    if run.phase == SEARCHING:
        return tell_search(run)
    if run.phase == STARTING:
        return tell_start(run)
    if run.phase == CUTTING:
        return tell_cut(run)
    if run.phase == MEASURING:
        return tell_second_order(run)
    if run.phase == DIAGNOSING:
        run.diagnoser.tell(run.values)
        return ADVANCE_DIAGNOSIS
    if run.phase == PROBING:
        return tell_probe(run)
    if run.phase == CROSSING:
        return tell_crossing(run)
    if run.phase == CHECKING:
        return tell_derivative_check(run)
    return tell_visit(run)


cdef int follow(Run run, Action action) except -1 nogil:
    """Carries out actions until the run needs the user's functions evaluated, or has ended."""
    while action != WAIT:
        if action == ITERATE:
            action = iterate(run)
        elif action == BEGIN_SEARCH:
            action = begin_search(run)
        elif action == TAKE_STEP:
            action = take_step(run)
        elif action == RESTART:
            action = restart(run)
        elif action == BEGIN_SECOND_ORDER:
            action = begin_second_order(run)
        elif action == ADVANCE_SECOND_ORDER:
            action = advance_second_order(run)
        elif action == CONCLUDE:
            action = conclude(run)
        elif action == SUCCEED:
            action = succeed(run)
        elif action == CHECK_DERIVATIVES:
            action = check_derivatives(run)
        elif action == STALL:
            action = stall(run)
        elif action == DIAGNOSE:
            action = begin_diagnosis_line(run)
        elif action == ADVANCE_DIAGNOSIS:
            action = advance_diagnosis(run)
        elif action == RESET_HESSIAN:
            action = reset_hessian(run)
        elif action == BEGIN_RESTORATION:
            action = begin_restoration(run)
        elif action == END_ATTEMPT:
            action = end_attempt(run)
        elif action == LEAVE_RESTORATION:
            action = leave_restoration(run)
        else:
            action = fail(run)
    return 0


@cython.final
cdef class SQP(Driver):
    cdef Run run

    def __init__(self, plan):
        self.watch = None if plan.form == "cholesky" else Watch()
        self.run = Run(plan, self.watch)
        self.request = &self.run.request

    cdef int start(self, const double* x0) except -1 nogil:
        return follow(self.run, start(self.run, x0))

    cdef int tell(self) except -1 nogil:
        return follow(self.run, tell(self.run))

    cdef int interrupt(self, int reason) except -1 nogil:
        """Stops the run. If the starting point is only partly evaluated, the result reports the
        values obtained so far."""
        if self.request.reason == RUNNING and not self.request.milestones and self.request.nfev:
            self.run.f = self.run.values[0]
            if self.request.have_constraints:
                assign(self.run.at.user_c, self.run.user_c)
        return Driver.interrupt(self, reason)

    cdef void conclude(self, Outcome* outcome) noexcept nogil:
        outcome.x, outcome.g, outcome.f = &self.run.at.x[0], &self.run.g[0], self.run.f
        outcome.extra = &self.run.extra[0]
        outcome.counts = counts_of(self.request, self.run.nit, self.run.nreset)
        outcome.counts.nskip = self.run.nskip
        self.run.extra[self.run.at.m], outcome.counts.detail = self.run.feasibility.worst()

    cdef int serialize(self, Serializer serializer) except -1:
        return serialize_run(self.run, serializer)

    def durable_state(self):
        """Returns the part of a checkpoint that any build of qnfast can read. The format is in
        docs/checkpoints.md."""
        run = self.run
        return {
            "started": run.request.milestones > 0, "reason": run.request.reason,
            "x": copy_of(run.at.x), "f": run.f, "g": copy_of(run.g), "c": copy_of(run.at.user_c),
            "awaited": self.awaited(), "multipliers": copy_of(run.extra[:run.at.m]),
            "nit": run.nit, "nfev": run.request.nfev, "nskip": run.nskip, "nreset": run.nreset,
        }

    def restore(self, dict state, exact):
        """Loads a checkpoint. `state` is a validated result of `durable_state`. `exact` holds the
        bytes that `serialize` wrote. If `exact` is None, the iteration restarts from the saved
        x."""
        run, n, m = self.run, self.run.at.n, self.run.at.m
        from_array(state["x"], &run.x[0], n)
        self.start(&run.x[0])
        if exact is not None:
            serializer = Serializer(exact)
            serialize_run(run, serializer)
            serializer.require(serializer.position == len(serializer.data))
        elif state["started"] or state["reason"] != RUNNING:
            run.resuming = True
            from_array(state["x"], &run.at.x[0], n)
            from_array(state["g"], &run.g[0], n)
            from_array(state["c"], address(run.at.user_c), m)
            from_array(state["multipliers"], &run.extra[0], m)
        run.f = state["f"]
        run.request.reason = state["reason"]
        run.nit, run.nskip, run.nreset = state["nit"], state["nskip"], state["nreset"]
        run.request.milestones = run.nit + 1 if state["started"] else 0
        run.request.nfev = run.request.njev = state["nfev"]
        from_array(state["awaited"], &run.x[0], n)

    def extra(self):
        """The constraints' multipliers, followed by the largest constraint violation. The violation
        is the one that `conclude` last stored."""
        return copy_of(self.run.extra)

    def progress(self):
        """One entry of the iteration history: nit, fun, gnorm, alpha, step, nfev, njev, maxcv."""
        run = self.run
        gnorm = run.conditions.gnorm / (1 if run.restoration.active else run.conditions.unit)
        return (run.nit, run.f, gnorm, run.alpha, run.step, run.request.nfev, run.request.njev,
                run.feasibility.worst()[0])

    def point(self):
        return copy_of(self.run.at.x), copy_of(self.run.g)
