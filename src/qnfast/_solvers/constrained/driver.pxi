# The driver's side of the SQP: its request, its outcome and its checkpoint. _protocol/driver.pxd
# describes the interface.
from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, NAN
from libc.stdint cimport uint64_t
from libc.string cimport memset

from qnfast._kernels.layout cimport Layout, take, take_doubles
from qnfast._kernels.loops cimport copy, fill, top
from qnfast._kernels.vectors cimport Serializer, from_array, rows_view, to_array
from qnfast._numerics.box cimport clip
from qnfast._numerics.scales cimport guess_scales
from qnfast._protocol.codes cimport RUNNING, STOPPED
from qnfast._protocol.driver cimport (
    Driver, Outcome, Watch, counts_of, serialize_request, vector_or_null,
)
from qnfast._protocol.request cimport Request, clear_request

cdef struct DriverState:
    double f  # the user's f at the iterate, whatever the iterate's own stands for
    long long nit, nskip, nreset
    double alpha, step  # for the trace
    double first_x_max
    bint resuming  # the request is the one that a checkpoint awaited


cdef class ConstrainedDriver(Driver):
    cdef DriverState* now
    cdef Iterate at
    cdef Matrix trial_A  # the request's Jacobian
    cdef list matrices  # its blocks, where they are sparse
    cdef Subproblem qp
    cdef Feasibility feasibility
    cdef Conditions conditions
    cdef Restoration restoration
    cdef Cuts cuts
    cdef const double* x_scale  # or NULL
    cdef object x_scale_array
    cdef long long maxiter
    cdef Py_ssize_t functions  # of the constraints
    cdef Py_ssize_t bytes  # of the block, after the request
    cdef double* g  # the user's
    cdef double* extra_values  # `Outcome.extra`

    def __init__(self, plan):
        cdef Iterate at = Iterate(plan, room_for_cuts(plan))
        self.at, self.trial_A, self.maxiter = at, Matrix(at.n, at.size), plan.base.maxiter
        self.watch = None if at.dense else Watch()
        self.qp = ActiveSet(at) if at.dense else Limited(at, plan.base.maxcor, self.watch)
        self.feasibility = Feasibility(at, plan.feasibility_tol)
        self.conditions = Conditions(self.qp, self.feasibility, plan.gtol, plan.ftol)
        self.restoration, self.cuts = Restoration(at), Cuts(self.qp)
        self.functions = len(plan.constraints.blocks)
        self.matrices, self.x_scale_array = [None] * (1 + self.functions), plan.base.x_scale
        self.x_scale = vector_or_null(self.x_scale_array, at.n)

    cdef int build(self, plan) except -1:
        """Once a subclass has made its parts: the block, and in it the linear rows."""
        self.allocate()
        if self.at.dense:
            plan.constraints.write_linear(
                rows_view(self.trial_A.values, self.at.m, self.at.n, self.at.size))
        else:
            self.trial_A.hold(plan.constraints.sparse_linear(self.at.n))
        return self.at.take_jacobian(self.trial_A)

    cdef void lay_out(self, Layout* layout) noexcept nogil:
        """Only the request holds pointers, so a checkpoint can copy all that follows it."""
        cdef Request measured
        self.request = <Request*>take(layout, sizeof(Request))
        cdef Request* request = self.request if self.request else &measured
        cdef Py_ssize_t first = layout.used, n = self.at.n, m = 1 + self.at.m
        self.now = <DriverState*>take(layout, sizeof(DriverState))
        request.m = m
        request.n, request.box, request.matrices = n, self.at.box, <void*>self.matrices
        request.rows, request.stride = m if self.at.dense else 1, self.at.size
        request.x, request.values = take_doubles(layout, n), take_doubles(layout, m)
        request.derivatives = take_doubles(layout, request.rows * request.stride)
        request.constraint_digits = <uint64_t*>take(layout, self.functions * sizeof(uint64_t))
        self.g, self.extra_values = take_doubles(layout, n), take_doubles(layout, m)
        if self.at.dense:
            self.trial_A.values = request.derivatives + request.stride
        self.at.lay_out(layout)
        self.qp.lay_out(layout)
        self.feasibility.lay_out(layout)
        self.conditions.lay_out(layout)
        self.restoration.lay_out(layout)
        self.cuts.lay_out(layout)
        self.lay_out_parts(layout)
        self.bytes = layout.used - first

    cdef void lay_out_parts(self, Layout* layout) noexcept nogil:
        pass

    cdef int begin(self) except -1 nogil:
        """Asks for the first point of a run from the iterate."""
        raise NotImplementedError

    cdef int start(self, const double* x0) except -1 nogil:
        cdef Py_ssize_t j, n = self.at.n
        self.at.box = self.request.box  # a row of a batch may have its own
        for j in range(n):
            self.at.x[j] = clip(&self.at.box, j, x0[j])
        for j in range(self.functions):
            self.request.constraint_digits[j] = 0
        for j in range(self.at.m):
            self.at.kind[j] = LINEAR if self.at.linear[j] else SMOOTH
        clear_request(self.request)
        guess_scales(&self.at.scales, n, self.at.x, self.x_scale)
        self.now[0] = DriverState(NAN, 0, 0, 0, NAN, 0, top(n, NULL, self.at.scales.typical), False)
        memset(self.conditions.now, 0, sizeof(ConditionsState))
        self.conditions.now.unit, self.conditions.now.gnorm = 1, NAN
        self.conditions.now.epsilon = DBL_EPSILON
        fill(n, NAN, self.g)
        fill(n, NAN, self.at.edge)
        fill(self.at.rows, 0, self.at.u)
        fill(n, INFINITY, self.qp.cap + self.at.rows)
        self.cuts.clear(0)
        self.feasibility.clear()
        self.restoration.clear()
        return self.begin()

    cdef int end(self, int reason) noexcept nogil:
        self.request.reason = reason
        return 0

    cdef int interrupt(self, int reason) except -1 nogil:
        if self.request.reason == RUNNING and not self.request.milestones and self.request.nfev:
            self.now.f = self.request.values[0]
            if self.request.have_constraints:
                copy(self.at.m, self.request.values + 1, self.feasibility.c)
        if self.request.reason == RUNNING or reason == STOPPED:
            self.request.reason = reason
        return 0

    cdef void conclude(self, Outcome* outcome) noexcept nogil:
        cdef Py_ssize_t row
        self.extra_values[self.at.m] = self.feasibility.worst(&row)
        outcome.x, outcome.g, outcome.f = self.at.x, self.g, self.now.f
        outcome.extra = self.extra_values
        outcome.counts = counts_of(self.request, self.now.nit, self.now.nreset)
        outcome.counts.nskip, outcome.counts.detail = self.now.nskip, row

    cdef int serialize(self, Serializer serializer) except -1:
        serialize_request(self.request, serializer)
        serializer.serialize(&self.at.scales.ceiling, sizeof(double))
        serializer.serialize(self.now, self.bytes)
        if not self.at.dense:
            self.at.A.serialize(serializer)
            (<Limited>self.qp).pairs = None  # with what it has worked out from the block
        return serializer.require(self.qp.is_consistent() and self.cuts.is_consistent())

    def durable_state(self):
        """What a run is, whatever the method. docs/checkpoints.md has the fields."""
        cdef Py_ssize_t n = self.at.n, m = self.at.m
        return {
            "started": self.request.milestones > 0, "reason": self.request.reason,
            "x": to_array(self.at.x, n), "f": self.now.f, "g": to_array(self.g, n),
            "c": to_array(self.feasibility.c, m), "awaited": self.awaited(),
            "multipliers": to_array(self.extra_values, m),
            "nit": self.now.nit, "nfev": self.request.nfev, "nskip": self.now.nskip,
            "nreset": self.now.nreset,
        }

    def restore(self, dict state, exact):
        """Fills a new driver from a checked durable state, and from an exact one unless None.
        Without that, the run takes the awaited answer, and starts again from its iterate."""
        cdef Py_ssize_t n = self.at.n, m = self.at.m
        cdef Serializer serializer
        from_array(state["x"], self.request.x, n)
        self.start(self.request.x)
        if exact is not None:
            self.serialize(serializer := Serializer(exact))
            serializer.require(serializer.position == len(serializer.data))
        elif state["started"] or state["reason"] != RUNNING:
            self.now.resuming = True
            from_array(state["x"], self.at.x, n)
            from_array(state["g"], self.g, n)
            from_array(state["c"], self.feasibility.c, m)
            from_array(state["multipliers"], self.extra_values, m)
        self.now.f, self.now.nit, self.now.nskip = state["f"], state["nit"], state["nskip"]
        self.now.nreset, self.request.reason = state["nreset"], state["reason"]
        self.request.milestones = state["started"] * (self.now.nit + 1)
        self.request.nfev = self.request.njev = state["nfev"]
        from_array(state["awaited"], self.request.x, n)

    def extra(self):
        """`Outcome.extra`, after `outcome`: each row's multiplier, and the largest violation."""
        return to_array(self.extra_values, self.at.m + 1)

    def progress(self):
        """A row of the trace: nit, fun, gnorm, alpha, step, nfev, njev, maxcv."""
        cdef Py_ssize_t row
        cdef double unit = 1 if self.restoration.now.active else self.conditions.now.unit
        return (self.now.nit, self.now.f, self.conditions.now.gnorm / unit, self.now.alpha,
                self.now.step, self.request.nfev, self.request.njev, self.feasibility.worst(&row))

    def point(self):
        """Copies of x and g."""
        return to_array(self.at.x, self.at.n), to_array(self.g, self.at.n)
