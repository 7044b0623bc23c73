# Lanes run one steady iteration on many small problems at once, one in each lane of a SIMD vector.
# A "row" is one problem of the batch, and a "group" holds the rows that share a vector (see
# _kernels/lanes.h). Like a driver, lanes never call the user's function: a group holds a trial
# point in each lane, and the evaluator writes the values and derivatives there.
#
# Lanes accept a row only after a full test of its answer, and never recover from a stall. Every
# other row is given up, and starts afresh in the general driver.
from qnfast._kernels.lanes cimport QN_LANE_VARIABLES, qn_group
from qnfast._numerics.box cimport Box
from qnfast._protocol.driver cimport Outcome

cdef enum:
    GIVEN_UP = -1  # is returned in place of a reason to stop, none of which is negative


cdef class Lanes:
    cdef qn_group settings  # each new group is a copy of this one
    cdef Py_ssize_t width  # the number of lanes in a group
    cdef readonly bint exact  # the derivatives come from a recording, and need no check
    cdef Box box  # the bounds that all rows share
    cdef object box_arrays  # keeps those bounds alive
    cdef const double[:, ::1] y, weights  # the data and weights of each row of a fit, or None
    # For the row in hand: the point, the gradient, Newton's step, a fit's values, and the inverse
    # of the Hessian or of J'J.
    cdef double[::1] x, g, step, values
    cdef double[:, ::1] inverse

    # Points a group's arrays into `memory`, and returns the number of doubles that they take. With
    # NULL it only counts. If `exact`, the trial, values and derivatives are a Machine's registers.
    cdef Py_ssize_t lay_out(self, qn_group* group, double* memory) noexcept nogil
    # Puts a row in a lane, with x0 as its trial point.
    cdef void start(self, qn_group* group, Py_ssize_t lane, Py_ssize_t row, const double* x0,
                    const Box* box) noexcept nogil
    # Iterates once in all lanes. Returns a bit mask of the lanes for which `attend` must be called.
    cdef unsigned advance(self, qn_group* group) noexcept nogil
    # Starts or tests the row in one lane. Returns RUNNING, GIVEN_UP, or the reason for a success.
    cdef int attend(self, qn_group* group, Py_ssize_t lane) noexcept nogil
    # Sets the next trial points, unless `advance` has done so.
    cdef void aim(self, qn_group* group) noexcept nogil
    # Fills in the outcome of a row that has ended. After a success, it also sets `inverse`.
    cdef void conclude(self, qn_group* group, Py_ssize_t lane, int reason,
                       Outcome* outcome) noexcept nogil
    # Returns the signed finite-difference step for variable j at the trial point.
    cdef double difference_step(self, qn_group* group, Py_ssize_t lane, Py_ssize_t j) noexcept nogil
