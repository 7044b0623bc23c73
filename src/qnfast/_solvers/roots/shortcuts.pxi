# Shortcuts for two cases in which Newton steps d for r(x) = 0 converge only linearly. Either case
# would otherwise take hundreds of evaluations.
#
# 1. Near a multiple root at 0, d[j] never becomes small relative to x[j]. So x[j] = 0 is tried.
#
# 2. A residual may "decay": tend to 0 without a root, as exp(-x) and 1/x do. To detect this, r is
#    evaluated at x + t * d for fast-growing t. Only the largest weighted r[i] is watched. If that
#    r[i] keeps its sign and keeps shrinking, no root lies ahead.
# Uses: iterate, run, success
from libc.math cimport fabs

from qnfast._numerics.box cimport clip
from qnfast._numerics.scales cimport one_if_zero

# x[j] = 0 is tried once |x[j]| falls to this fraction of its largest value. Each further attempt
# waits for another fall by the same factor.
cdef const double ZERO_FRACTION = 1e-3
# If a step multiplies the weighted |r| by less than this, the root is taken to be simple.
cdef const double SUPERLINEAR_CONTRACTION = 0.05
# x[j] seems to tend to 0 if -d[j] / x[j] lies in this range. That ratio is 0.05 for r = x^20, and 4
# for r = x^(1/4).
cdef const double MIN_ZERO_RATE = 0.05, MAX_ZERO_RATE = 4
# If |r| has shrunk by this factor and x is still not a root, r is taken to decay. The factor cannot
# be much smaller: for r = 1/x, the Jacobian would underflow before the factor was reached.
cdef const double DECAYED_RESIDUAL = 1e-140
# Decay is suspected only if x is fewer than this many steps of size d from x0. Near a true root, d
# is tiny, so x is far more steps from x0.
cdef const double MAX_STEPS_BEHIND = 1e3
cdef const double MAX_GROWTH = 1e16  # t grows by at most this factor at a time, to avoid overflow


cdef bint place_zeros(Run run) noexcept nogil:
    """Whether all unconverged variables seem to tend to 0. If so, they are 0 in `trial_x`."""
    cdef Py_ssize_t j
    cdef double x, d
    cdef bint falling = False
    if run.singular or run.contraction < SUPERLINEAR_CONTRACTION:
        return False
    for j in range(run.n):
        x, d = run.x[j], run.d[j]
        if fabs(x) <= run.test.zero_fraction * run.largest[j] and clip(&run.request.box, j, 0) == 0:
            run.trial_x[j] = 0
            falling |= -MAX_ZERO_RATE < d / x < -MIN_ZERO_RATE
        elif fabs(d) <= XTOL * fabs(x):
            run.trial_x[j] = clip(&run.request.box, j, x + d)
        else:
            return False
    if falling:
        run.test.zero_fraction *= ZERO_FRACTION
    return falling


cdef Action tell_zeros(Run run) except RAISED nogil:
    if not is_rounding(run, run.trial_x, run.trial_r):
        return TAKE_STEP
    weigh_trial(run)
    run.fresh = False
    move_to_trial(run, 1)
    return PROCEED


cdef inline double relative_residual(Run run, Py_ssize_t i, double r) noexcept nogil:
    return fabs(r) / min(one_if_zero(fabs(run.r0[i])), 1)


cdef bint place_ahead(Run run) noexcept nogil:
    """Sets `trial_x` to x + t * d. Returns False if that point is outside the bounds."""
    cdef Py_ssize_t j
    for j in range(run.n):
        run.trial_x[j] = run.x[j] + run.decay.t * run.d[j]
        if run.trial_x[j] != clip(&run.request.box, j, run.trial_x[j]):
            return False
    return True


cdef bint begin_decay(Run run) noexcept nogil:
    """Whether r seems to decay. If so, sets `trial_x` to x + t * d, where t * d is about as long as
    x - x0."""
    # `i` will index the largest weighted |r[i]|, and `j` the largest scaled |d[j]|.
    cdef Py_ssize_t k, i = 0, j = 0
    if run.decay.tried or run.singular:
        return False
    for k in range(run.n):
        if run.weight[k] * fabs(run.r[k]) > run.weight[i] * fabs(run.r[i]):
            i = k
        if run.inverse_scale[k] * fabs(run.d[k]) > run.inverse_scale[j] * fabs(run.d[j]):
            j = k
    cdef double t = (run.x[j] - run.x0[j]) / run.d[j]
    if 0 < relative_residual(run, i, run.r[i]) < VANISHED_RESIDUAL and 0 < t < MAX_STEPS_BEHIND:
        run.decay = Decay(tried=True, equation=i, t=t, growth=2, last=run.r[i])
        return place_ahead(run)
    return False


cdef Action tell_decay(Run run) noexcept nogil:
    cdef Decay* decay = &run.decay
    cdef double r = run.trial_r[decay.equation], ratio = r / decay.last
    if not 0 <= ratio < 1:  # r[i] has changed sign or stopped shrinking, so a root may lie ahead
        return TAKE_STEP
    if relative_residual(run, decay.equation, r) < DECAYED_RESIDUAL:
        return FADED
    if ratio > VANISHED_RESIDUAL:  # r falls more slowly than an exponential, so t must grow faster
        decay.growth = min(decay.growth * decay.growth, MAX_GROWTH)
    decay.t, decay.last = decay.t * decay.growth, r
    return ask_for(run, LOOKING_AHEAD) if place_ahead(run) else TAKE_STEP
