# Finds why a solver has stalled at x, from the values of m functions on a "line": the seven points
# x + k t h, where h is a short step, t is the "spacing", and k = -3 .. 3 or 0 .. 6. A function is
# "rough" on a line if its fourth differences are larger than rounding error explains.
#
# The first line has t = 1. While some function is rough, a shorter line follows, since the causes
# of roughness differ in how the fourth differences shrink with t:
#
#     noise               they stay the same; or become 0, if the noise is many small jumps
#     a kink              they shrink as t, and a few second differences stand out
#     too long a line     they shrink as t^4, once the line is short enough to show a curvature
#
# Longer lines follow for a function that has hardly changed. The caller alternates between
# `place_diagnosis` and `tell_diagnosis`. The state has no pointers, so it can be saved as bytes.
from libc.math cimport fabs

from qnfast._numerics.box cimport Box
from qnfast._numerics.noise cimport LINE_POINTS, NoiseLine

cdef extern from *:
    ctypedef bint flag "unsigned char"

cdef enum:
    LINE_RATIO = 128  # the ratio of the spacings t of two successive lines
    NOISE_SPREAD = 10  # two estimates of the same noise differ by less than this factor
    KINK_RATIO = 30  # a second difference over 30 times the typical one marks a kink or a jump
    MAX_LINES = 8  # the shortening stops after this many lines

cdef enum DiagnosisStage:
    SHORTENING, ROUNDING_X, LENGTHENING, DIAGNOSED

# What the lines have shown of one function v.
cdef struct Finding:
    double rounding  # the rounding error that the caller expects in v, which needs no explanation
    double slope, second  # the first and second derivatives of v(x + t h) by t
    double noise  # the standard deviation of the noise; at a kink, the roughness that it causes
    double spacing  # t of the line that gave these estimates; 0 if no line had all values finite
    double step_error  # the largest relative rounding error in that line's step t h
    double roughness  # the largest |fourth difference|, for comparison with a shorter line
    flag kink, constant
    flag clipped  # v is constant on one side of its kink
    flag shrunk  # the kink's roughness shrank on a shorter line, so it was not noise
    flag curved  # the second differences exceed the fourth, so the curvature is real
    flag too_long  # the roughness is not noise, and a shorter line is to replace these estimates
    flag open  # v must be examined again on a shorter line

cdef enum:
    DIAGNOSIS_ROWS = LINE_POINTS + 8  # doubles of work space per function: 7 values, 1 Finding

cdef struct Diagnosis:
    DiagnosisStage stage
    Py_ssize_t m
    NoiseLine line
    int lines  # the number of lines completed
    double t, shortest, longest  # the current spacing, and its limits
    bint left_domain, met_corner  # on some line, the first function was not finite; had a kink
    bint rounds_x  # the functions round x to single precision
    bint single  # the values are in single precision, too coarse to show the effect of rounding x
    bint probes_rounding  # one evaluation is still to test whether the functions round x
    double step_error  # the largest relative rounding error in the current step t h
    double rounding_move  # how far single precision moves that test's point, relative to t h


cdef inline double line_step() noexcept nogil:
    """The length of h, as a fraction of the function's length scale. With this h, the fourth
    differences of a smooth function are below its rounding error."""
    return 1e-4


cdef inline double allowance(double terms, double noise) noexcept nogil:
    """How far a function's change over h may differ from the predicted g'h, if its gradient g is
    right. `terms` is sum |g[j] h[j]|. Each of two values may have 10 times the estimated noise."""
    return 1e-4 * terms + 20 * noise


cdef inline double change_over_line(const Finding* found) noexcept nogil:
    cdef double reach = (LINE_POINTS - 1) * found.spacing
    return reach * (fabs(found.slope) + reach * fabs(found.second) / 2)


cdef inline bint is_resolved(const Finding* found) noexcept nogil:
    return change_over_line(found) > 2 * NOISE_SPREAD * found.noise and not found.constant


cdef inline Finding* findings(const Diagnosis* diagnosis, double* work) noexcept nogil:
    return <Finding*>(work + LINE_POINTS * diagnosis.m)


# Starts a diagnosis from the m values at x. The caller may then set each Finding's `rounding`, and
# `rounds_x`, `probes_rounding`, `shortest` and `longest`. The longest line must fit the bounds.
cdef void begin_diagnosis(Diagnosis* diagnosis, double* work, Py_ssize_t m, const double* at_x,
                          bint centred) noexcept nogil
# Writes the next point to `out`. Returns False if the diagnosis is finished.
cdef bint place_diagnosis(Diagnosis* diagnosis, Py_ssize_t n, const double* x, const double* h,
                          const Box* box, double* out) noexcept nogil
# Receives the values at that point. After two points, each Finding has a slope and a curvature.
cdef void tell_diagnosis(Diagnosis* diagnosis, double* work, const double* values) noexcept nogil
# Whether a state that was loaded from a file is safe to continue from.
cdef bint is_valid_diagnosis(const Diagnosis* diagnosis, Py_ssize_t m) noexcept nogil

# Whether the measured slope contradicts `predicted` = g'h, even allowing for noise and rounding.
cdef bint is_wrong(const Finding* found, double predicted, double terms) noexcept nogil
# The Reason why a minimization stalled, after a `total` decrease to f. NOISE_FLOOR means that noise
# exceeds any possible decrease along h. If g is `inexact`, the Reason is never WRONG_GRADIENT.
cdef int cause_of_stall(const Diagnosis* diagnosis, const Finding* found, double predicted,
                        double terms, bint inexact, double f, double total) noexcept nogil
# The t for which a forward difference with the step t h has the least error.
cdef double best_spacing(const Finding* found) noexcept nogil
