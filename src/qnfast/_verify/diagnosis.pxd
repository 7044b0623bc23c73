# The diagnosis of a stall: what m functions do along a line x + k t h, with k = -3 .. 3 or 0 .. 6.
#
# The first line has t = 1. While some function is rough on it, a shorter one follows, since the
# causes of roughness differ in how they shrink with t:
#
#     noise                        not at all; or it vanishes, if it consists of many small jumps
#     a kink                       as t. A few second differences stand out on a line that holds it
#     a line that is too long      as t^4, once the line is short enough to show a curvature
#
# Longer lines follow for a function that has hardly changed. Like a line search, the diagnosis
# places a point and is told its values, until it has none to place. Its state has no pointers.
from libc.math cimport fabs

from qnfast._numerics.box cimport Box
from qnfast._numerics.noise cimport LINE_POINTS, NoiseLine

cdef extern from *:
    ctypedef bint flag "unsigned char"

cdef enum:
    LINE_RATIO = 128  # between the spacings of two lines
    NOISE_SPREAD = 10  # two measurements of one noise differ by less than this factor
    KINK_RATIO = 30  # of the largest second difference to the second smallest
    MOST_LINES = 8

cdef enum DiagnosisStage:
    SHORTENING, ROUNDING_X, LENGTHENING, DIAGNOSED

# What is known of one function. The derivatives are with respect to a step of h.
cdef struct Finding:
    double rounding  # the error that the caller expects, which needs no explanation
    double slope, second
    double noise  # a standard deviation; at a kink, its effect on the line
    double spacing  # t of the line that these come from; 0 if it was undefined on all
    double step_error  # of that line
    double roughness  # the fourth difference that a shorter line is compared with
    flag kink, constant
    flag clipped  # it is constant on one side of its kink
    flag shrunk  # the kink's effect has, on a shorter line, so that it was no noise
    flag shaped  # its curvature stands out from its roughness
    flag truncated  # its roughness is no noise, and a shorter line is to replace this one
    flag open  # another line is needed

cdef enum:  # the work space has so many doubles for each function
    DIAGNOSIS_ROWS = LINE_POINTS + 8  # a table, and a Finding

cdef struct Diagnosis:
    DiagnosisStage stage
    Py_ssize_t m
    NoiseLine line
    int lines  # that have been read
    double t, shortest, longest
    bint left_domain, met_corner  # the first function has, on some line
    bint rounds_x  # the functions round x to single precision
    bint single  # the values come in single precision, and cannot show that clearly
    bint probes_rounding  # that is yet to be tested
    double step_error  # the largest share by which rounding has changed this line's steps
    double rounding_move  # of that test's point, as a share of a step


cdef inline double line_step() noexcept nogil:
    """The h that leaves a smooth function's fourth differences below rounding, as a share of the
    distance over which the function changes its shape."""
    return 1e-4


cdef inline double allowance(double terms, double noise) noexcept nogil:
    """The mismatch between J h and a change in value that proves nothing; `terms` is |J| |h|. A few
    samples can show a tenth of the true noise, and a mismatch holds two."""
    return 1e-4 * terms + 20 * noise


cdef inline double change_over_line(const Finding* found) noexcept nogil:
    cdef double reach = (LINE_POINTS - 1) * found.spacing
    return reach * (fabs(found.slope) + reach * fabs(found.second) / 2)


cdef inline bint is_resolved(const Finding* found) noexcept nogil:
    return change_over_line(found) > 2 * NOISE_SPREAD * found.noise and not found.constant


cdef inline Finding* findings(const Diagnosis* diagnosis, double* work) noexcept nogil:
    return <Finding*>(work + LINE_POINTS * diagnosis.m)


# `at_x` has the m values at x. Afterwards the caller may set each `rounding`, and `rounds_x`,
# `probes_rounding`, `shortest` and `longest`; the lines of `longest` must fit the bounds.
cdef void begin_diagnosis(Diagnosis* diagnosis, double* work, Py_ssize_t m, const double* at_x,
                          bint centred) noexcept nogil
# Writes the next point. False if there is none.
cdef bint place_diagnosis(Diagnosis* diagnosis, Py_ssize_t n, const double* x, const double* h,
                          const Box* box, double* out) noexcept nogil
# After two points, the findings have a first slope and curvature.
cdef void tell_diagnosis(Diagnosis* diagnosis, double* work, const double* values) noexcept nogil
# Whether the state, which may have come from a file, indexes only what exists.
cdef bint is_valid_diagnosis(const Diagnosis* diagnosis, Py_ssize_t m) noexcept nogil

# Whether the slope differs from the `predicted` J h by more than any error explains.
cdef bint is_wrong(const Finding* found, double predicted, double terms) noexcept nogil
# Of an objective f that varies by `total`, as a Reason. NOISE_FLOOR means that the gain along the
# line is hidden in noise. An `inexact` J is never wrong.
cdef int cause_of_stall(const Diagnosis* diagnosis, const Finding* found, double predicted,
                        double terms, bint inexact, double f, double total) noexcept nogil
# The multiple of h at which a forward difference has the least error.
cdef double best_spacing(const Finding* found) noexcept nogil
