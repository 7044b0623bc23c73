# Sequential quadratic programming: its parts, how a run begins, and where each answer goes.
cimport cython
from libc.math cimport INFINITY
from libc.string cimport memset

from qnfast._kernels.layout cimport Layout, take, take_doubles
from qnfast._kernels.loops cimport copy, fill
from qnfast._kernels.vectors cimport Serializer
from qnfast._numerics.scales cimport move_inside
from qnfast._protocol.codes cimport BAD_GRADIENT, BAD_START, DOMAIN_EDGE
from qnfast._verify.diagnosis cimport is_valid_diagnosis
from qnfast._verify.progress cimport Progress, clear_progress
from qnfast._verify.second_order cimport is_valid_check

cdef enum Phase:
    STARTING
    SEARCHING
    CUTTING  # the Jacobian at a refused trial
    MEASURING  # for the second-order check
    REFINING  # better differences at the iterate
    RESTARTING  # to a point where the iteration begins anew
    DIAGNOSING
    PROBING  # beyond an edge
    CROSSING  # the limits of equations
    CHECKING  # the derivatives
    ENDING  # to the best feasible point, to end there

cdef struct Monitor:
    Phase phase
    bint converged  # by the first-order test, in any units
    bint polished  # so was the iterate before
    bint jumped  # the last step, and those before it, seem to have crossed a kink
    bint accurate  # are the differences at this iterate
    # X0 was moved: onto the linear rows; off a bound where it is undefined.
    bint projected, moved_inside
    bint crossed  # that has been done
    bint unexplained  # differences have proved too poor, and a kink has been looked for
    int verdict  # that awaits the consistency
    Progress progress  # of the merit and the residual
    int stuck  # short or elastic steps since the violation last reached a new low
    int cuts, passes  # since the last step: cuts made, and solves of the QP
    int remedies  # tried on the present stall
    int escapes  # from a saddle, that have brought nothing
    int suspected  # steps that seemed to cross a kink
    int undefined  # full steps that have left the domain
    Py_ssize_t probed  # the edges of the variables before this one are confirmed
    int polishing  # steps since the first-order test held
    double recent_step, last_decrease  # the longest of the last few steps, halved for each since
    double claimed  # a decrease of f that awaits its neighbour; or 0
    double cut_curvature  # d'Bd before the last cut, which is of no use if that stays
    double abrupt  # the length of a step that has met a kink, or 0
    double low_violation
    double full_decrease  # predicted when all of g was last differenced
    double mended_f  # below which H may be reset again for its scales
    double escape_f, uncut_f  # where it was when a saddle was left, and far cuts dropped


@cython.final
cdef class SQP(Points):
    cdef Steps steps
    cdef Merit merit
    cdef Checker check
    cdef Consistency consistency
    cdef Inquiry inquiry
    cdef Monitor* monitor
    cdef double* x0
    cdef unsigned char* jumps  # for each row: see kinks.pxi

    def __init__(self, plan):
        super().__init__(plan)
        self.steps, self.merit = Steps(self.qp, self.restoration), Merit(self.qp)
        self.check = Checker(self.conditions, self.scaling)
        self.consistency = Consistency(self.at)
        self.inquiry = Inquiry(self.conditions, self.folds)
        self.build(plan)

    cdef void lay_out_parts(self, Layout* layout) noexcept nogil:
        Points.lay_out_parts(self, layout)
        self.monitor = <Monitor*>take(layout, sizeof(Monitor))
        self.x0 = take_doubles(layout, self.at.n)
        self.jumps = <unsigned char*>take(layout, self.at.m)
        self.steps.lay_out(layout)
        self.merit.lay_out(layout)
        self.check.lay_out(layout, self.request.x if self.request else NULL)
        self.consistency.lay_out(layout)
        self.inquiry.lay_out(layout)

    cdef int serialize(self, Serializer serializer) except -1:
        ConstrainedDriver.serialize(self, serializer)
        return serializer.require(
            self.restoration.now.attempts >= 0 and self.check.recent.is_consistent()
            and is_valid_check(self.check.now)
            and 0 <= self.monitor.probed <= self.at.n
            and (self.monitor.phase != PROBING or self.monitor.probed < self.at.n)
            and (self.at.dense or self.monitor.phase != CUTTING)
            and (self.monitor.phase != DIAGNOSING
                 or is_valid_diagnosis(&self.inquiry.now.diagnosis, 1 + self.at.m))
            and (self.merit.now.remembered > 0 or self.monitor.phase == STARTING)
            and (not (self.consistency.now.checking or self.monitor.phase == CHECKING)
                 or is_valid_diagnosis(&self.consistency.now.diagnosis, 1)))

    cdef int begin(self) except -1 nogil:
        cdef Monitor* monitor = self.monitor
        memset(monitor, 0, sizeof(Monitor))
        memset(self.points, 0, sizeof(PointsState))
        memset(self.inquiry.now, 0, sizeof(InquiryState))
        memset(self.predicted, 0, self.at.n)
        memset(self.jumps, 0, self.at.m)
        clear_progress(&monitor.progress)
        monitor.escape_f = monitor.uncut_f = INFINITY
        self.check.now.round, self.at.now.f, self.at.now.change = 0, 0, 0
        self.request.differences.skipped = self.skipped
        fill(self.at.m, 0, self.extra_values)
        fill(self.at.n, 0, self.at.g)
        self.scaling.clear()
        fill(self.at.n, INFINITY, self.scaling.responses)
        self.scaling.update()
        self.request.scales = self.at.scales
        self.steps.now.sized = self.x_scale != NULL or self.scaling.sizes_differ()
        copy(self.at.n, self.at.x, self.x0)
        monitor.projected = self.steps.project_start(self.feasibility)
        return visit(self, STARTING, self.at.x)

    cdef int proceed(self) except -1 nogil:
        cdef Phase phase = self.monitor.phase
        if phase == SEARCHING:
            return tell_search(self)
        if phase == CUTTING:
            return tell_cut(self)
        if phase == MEASURING:
            return tell_second_order(self)
        if phase == DIAGNOSING:
            self.inquiry.tell(self.request.values)
            return go_on_diagnosing(self)
        if phase == PROBING:
            return tell_probe(self)
        if phase == CROSSING:
            return tell_crossing(self)
        if phase == CHECKING:
            return tell_consistency(self)
        if not self.is_defined():
            return tell_undefined(self)
        self.skip_none()
        accept_point(self)
        if phase == STARTING:
            self.choose_unit()
            self.aim()
            if self.x_scale == NULL:
                self.scaling.enlarge_near_zeros(self.x0, self.y)
                self.steps.now.sized = self.scaling.sizes_differ()
        if phase == STARTING and self.restoration.now.blind:
            return restore(self)
        if phase == ENDING:
            self.restoration.now.active = self.consistency.now.raised = False
            return fail(self)
        return iterate(self) if phase == REFINING else begin_afresh(self)


cdef int tell_undefined(SQP self) except -1 nogil:
    cdef Monitor* monitor = self.monitor
    if monitor.phase == STARTING and is_outside(self):
        self.restoration.now.blind = True
        return visit(self, STARTING, self.request.x)
    if monitor.phase == STARTING and monitor.projected:
        monitor.projected = False
        copy(self.at.n, self.x0, self.at.x)
        return visit(self, STARTING, self.x0)
    if monitor.phase == STARTING:
        if not monitor.moved_inside and move_inside(&self.at.scales, &self.at.box, self.at.n,
                                                    self.request.x):
            monitor.moved_inside = True
            return visit(self, STARTING, self.request.x)
        self.adopt()
        return self.end(BAD_GRADIENT if self.has_derivatives() else BAD_START)
    if monitor.phase == RESTARTING and self.restoration.now.active and (
            not self.restoration.now.plain):
        return end_attempt(self)
    return self.end(DOMAIN_EDGE)
