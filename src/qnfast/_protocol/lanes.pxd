# Lanes run one steady iteration on many small problems at once. Like a driver they never call the
# user's function: each group holds a trial in each lane, and is given the values and derivatives.
#
# They accept a row only by a full measurement, and know no remedies. Every other row is given up,
# and starts afresh in the general driver.
from qnfast._kernels.lanes cimport QN_LANE_VARIABLES, qn_group
from qnfast._numerics.box cimport Box
from qnfast._protocol.driver cimport Outcome

cdef enum:
    GIVEN_UP = -1  # beside the reasons


cdef class Lanes:
    cdef qn_group settings  # which each group begins with
    cdef Py_ssize_t width  # the lanes of a group
    cdef readonly bint exact  # the derivatives are a recording's, and need no check
    cdef Box box  # that all rows share
    cdef object arrays
    cdef const double[:, ::1] y, weights  # of fits, or None
    # Of the last row to be measured: the point, its derivatives, Newton's step and the inverse.
    cdef double[::1] x, g, step, values
    cdef double[:, ::1] inverse

    # Gives a group its state, and unless a machine has them, its question and answers. Returns the
    # doubles that this takes; without `memory` it only counts them.
    cdef Py_ssize_t lay_out(self, qn_group* group, double* memory) noexcept nogil
    cdef void start(self, qn_group* group, Py_ssize_t lane, Py_ssize_t row, const double* x0,
                    const Box* box) noexcept nogil
    # Takes in the answers, and returns a bit for each lane to be attended.
    cdef unsigned advance(self, qn_group* group) noexcept nogil
    # Returns RUNNING, GIVEN_UP, or the reason for a success.
    cdef int attend(self, qn_group* group, Py_ssize_t lane) noexcept nogil
    # Places the next trials, once the lanes have been attended.
    cdef void aim(self, qn_group* group) noexcept nogil
    # Describes a row that has ended. After a success, `inverse` is its matrix.
    cdef void conclude(self, qn_group* group, Py_ssize_t lane, int reason,
                       Outcome* outcome) noexcept nogil
    # The signed step in variable j for a difference at the trial.
    cdef double difference_step(self, qn_group* group, Py_ssize_t lane, Py_ssize_t j) noexcept nogil
