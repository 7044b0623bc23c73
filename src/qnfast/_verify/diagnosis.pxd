# Finds why a solver has stalled at x: because of noise, a kink or a wrong gradient.
#
# The diagnosis evaluates m functions on a "line": the seven points x + k * t * h. Here h is a short
# step, t is the "spacing", and k runs from -3 to 3 or from 0 to 6. A function's "roughness" is its
# largest fourth difference on a line. The function is "rough" if rounding cannot explain that much.
#
# The first line has t = 1. While some function is rough, the diagnosis tries a shorter line.
# The way in which the roughness shrinks with t reveals its cause:
#
#     noise               The roughness stays the same. If the noise consists of many small jumps,
#                         the roughness drops to 0 instead.
#     a kink              The roughness shrinks like t, and a few second differences stand out.
#     too long a line     The function is smooth. Once t is small enough, the roughness shrinks
#                         like t^4.
#
# If a function has hardly changed along the line, the diagnosis tries longer lines.
#
# The caller gets each point from `place_diagnosis`, and passes the values there to
# `tell_diagnosis`. The state holds no pointers, so it can be saved as bytes.
from libc.math cimport fabs

from qnfast._numerics.box cimport Box
from qnfast._numerics.noise cimport LINE_POINTS, NoiseLine

cdef extern from *:
    ctypedef bint flag "unsigned char"

cdef enum:
    LINE_RATIO = 128  # the ratio of the spacings t of two successive lines
    NOISE_SPREAD = 10  # two estimates of the same noise differ by less than this factor
    KINK_RATIO = 30  # a second difference over 30 times the typical one indicates a kink or a jump
    MAX_LINES = 8  # after this many lines, no shorter line is tried

cdef enum DiagnosisStage:
    SHORTENING, ROUNDING_X, LENGTHENING, DIAGNOSED

# What the diagnosis has found out about one of the m functions, called v below.
cdef struct Finding:
    double rounding  # the rounding error that the caller expects in v
    double slope, second  # the first and second derivatives of v(x + t * h) with respect to t
    # The standard deviation of the noise in v. A kink in v also increases this estimate.
    double noise
    # The t of the line that gave these estimates. It is 0 if every line had a non-finite v.
    double spacing
    double step_error  # the largest relative rounding error in the step t * h, for t = `spacing`
    double roughness  # the largest |fourth difference|, kept to compare with the next line's
    flag kink, constant
    flag clipped  # the function is constant on one side of its kink
    flag shrunk  # the roughness shrank on a shorter line, so v has a real kink and not just noise
    flag curved  # the curvature is reliable: second differences exceed fourth differences
    flag too_long  # the line was too long for v, so a shorter line must replace these estimates
    flag open  # v must be examined again on a shorter line

cdef enum:
    # The work space per function, in doubles. It holds the 7 values on a line and one Finding.
    DIAGNOSIS_ROWS = LINE_POINTS + 8

cdef struct Diagnosis:
    DiagnosisStage stage
    Py_ssize_t m
    NoiseLine line
    int lines  # the number of lines completed
    # `t` is the current spacing. `shortest` and `longest` limit how far t may shrink and grow.
    double t, shortest, longest
    # `left_domain` means that the first of the m functions was not finite at some point.
    # `met_corner` means that the same function had a kink on some line.
    bint left_domain, met_corner
    bint rounds_x  # the functions round x to single precision
    bint single  # the function values have single precision, which can conceal a rounding of x
    # Whether a test for `rounds_x` is still to be made. The test rounds the line's last point to
    # single precision, and evaluates the functions there.
    bint probes_rounding
    double step_error  # the largest relative rounding error in the current step t * h
    double rounding_move  # how far rounding to single precision moves a point, relative to t * h


cdef inline double line_step() noexcept nogil:
    """The length of h, as a fraction of the distance over which the function changes shape. With
    this h, the fourth differences of a smooth function are below its rounding error."""
    return 1e-4


cdef inline double allowance(double terms, double noise) noexcept nogil:
    """The largest difference allowed between a function's change over the step h and the predicted
    change g'h. `terms` is sum |g[j] * h[j]|. The factor 20 allows an error of 10 * `noise` in the
    value at each end of the step."""
    return 1e-4 * terms + 20 * noise


cdef inline double change_over_line(const Finding* found) noexcept nogil:
    cdef double reach = (LINE_POINTS - 1) * found.spacing
    return reach * (fabs(found.slope) + reach * fabs(found.second) / 2)


cdef inline bint is_resolved(const Finding* found) noexcept nogil:
    return change_over_line(found) > 2 * NOISE_SPREAD * found.noise and not found.constant


cdef inline Finding* findings(const Diagnosis* diagnosis, double* work) noexcept nogil:
    return <Finding*>(work + LINE_POINTS * diagnosis.m)


# Starts a diagnosis. `at_x` holds the m function values at x. Afterwards the caller may set
# `rounds_x`, `probes_rounding`, `shortest`, `longest`, and each Finding's `rounding`. The caller
# must ensure that the longest line lies within the bounds on x.
cdef void begin_diagnosis(Diagnosis* diagnosis, double* work, Py_ssize_t m, const double* at_x,
                          bint centred) noexcept nogil
# Writes the next point to evaluate to `out`. Returns False if the diagnosis is finished.
cdef bint place_diagnosis(Diagnosis* diagnosis, Py_ssize_t n, const double* x, const double* h,
                          const Box* box, double* out) noexcept nogil
# Receives the m function values at the point from `place_diagnosis`. After the first two calls,
# each Finding already has estimates of the slope and the curvature.
cdef void tell_diagnosis(Diagnosis* diagnosis, double* work, const double* values) noexcept nogil
# Whether a state that was loaded from a file is safe to continue from.
cdef bint is_valid_diagnosis(const Diagnosis* diagnosis, Py_ssize_t m) noexcept nogil

# Whether the gradient g is wrong: the measured slope differs from `predicted` by more than noise
# and rounding can explain. `predicted` is g'h, and `terms` is sum |g[j] * h[j]|.
cdef bint is_wrong(const Finding* found, double predicted, double terms) noexcept nogil
# Returns the code for why a minimization stalled. `total` is the decrease of f over the whole run.
# The code NOISE_FLOOR means that the noise exceeds any possible decrease along h. If the gradient
# is known to be `inexact`, the code is never WRONG_GRADIENT.
cdef int cause_of_stall(const Diagnosis* diagnosis, const Finding* found, double predicted,
                        double terms, bint inexact, double f, double total) noexcept nogil
# The t for which a forward difference with the step t * h has the least error.
cdef double best_spacing(const Finding* found) noexcept nogil
