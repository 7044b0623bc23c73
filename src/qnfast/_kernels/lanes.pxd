# What the kernels for lanes work on; see lanes.h. simd.pxd has the kernels themselves.
cdef extern from "simd.h" nogil:
    enum: QN_MOST_LANES, QN_LANE_VARIABLES
    enum: QN_IDLE, QN_STARTING, QN_ITERATING, QN_MEASURING, QN_CHECKING  # the phases of a lane
    const double QN_STEP_TOLERANCE, QN_FTOL_FACTOR

    ctypedef struct qn_operation:
        int code, length, out
        int[3] operands
        int[3] steps
        void* function
        Py_ssize_t entries
        const int* rows
        const int* columns
        const double* weights

    ctypedef double qn_each[8]

    ctypedef struct qn_variable:
        qn_each x, g, d, x0, lower, upper, last_s, last_y, held, scale

    # As many problems as the kernels have lanes.
    ctypedef struct qn_group:
        qn_each phase, f, first_f, nit, rounds, difference_calls, failures, decrease
        qn_each guessed, last_decrease, trend, last_sy, nskip, gnorm
        qn_each polishing, measurements, column
        qn_each refused, size_of_values, least_mean
        Py_ssize_t[8] rows
        int n, m, bounded, poisson, automatic
        double tolerance, most_rounds, most_steps
        qn_variable* variables
        double* matrix
        double* measured
        double* trial
        double* values
        (double*)[16] columns
        double* y
        double* weights


cdef inline bint is_fixed(const qn_variable* v, Py_ssize_t lane) noexcept nogil:
    """By equal bounds."""
    return v.lower[lane] == v.upper[lane]
