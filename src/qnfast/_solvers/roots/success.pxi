# Whether a point is a root. Given tolerances are simply checked. Without them, B must show that
# the Newton step is negligible, and then trials nearby must show that r is small against its own
# changes: see docs/stopping.md. Meanwhile work[0] holds the negligible steps, and work[1] how
# far each equation has been confirmed.
from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, fabs

from qnfast._kernels.loops cimport copy, top
from qnfast._models.jacobians cimport Jacobian
from qnfast._numerics.box cimport clip
from qnfast._numerics.random cimport pseudorandom
from qnfast._numerics.scales cimport small_step
from qnfast._protocol.codes cimport NOISE_FLOOR, RESIDUAL

cdef const double XTOL = 1e-9  # of each variable; a little finer than MINPACK's default of 1.5e-8
cdef const double FATOL = 1e-8  # a residual above it is polished, as long as that is possible
cdef const double ROUNDINGS = 4  # of x, and of a few operations on it
# A variable that is small beside the other terms of all its equations cannot be known to nine
# digits of its own. It is judged as if it were this share of its response.
cdef const double MINOR = 1e-3
# The step is also held to 1e-7 of the way from x0, in case x is mostly an offset; but never to
# less than 1e-13 of x.
cdef const double OF_TRAVEL = 100, LEAST_SHARE = 1e-4
# An updated B is believed only after a step that shrank the merit so. Secant steps toward a
# multiple root at least halve it.
cdef const double CONTRACTED = 0.7
cdef const double NEAR = 1e-12  # a merit above this is not worth comparing with rounding
# Equations that contradict each other send x along a null vector, until its rounding hides the
# contradiction. So once x is FAR beyond the size of x0, the residual and its rounding must be
# under LEFT of the first residual. That still admits a condition number of 1e10.
cdef const double FAR = 1e4, LEFT = 1e-5
# Steps never become small beside a variable that creeps toward a multiple root at 0. So 0 itself
# is tried each time that such variables have shrunk by this factor.
cdef const double SHRUNK = 1e-3
cdef const double SUPERLINEAR = 0.05  # a contraction that no multiple root allows
cdef const double SLOWEST = 0.05, FASTEST = 4  # -d / x for the roots of x^20 and x^(1/4)
# A trial moves each variable by AWAY negligible steps, which must change each equation by
# LEAST_RESPONSE times its residual. The gap between the two leaves room for terms that cancel.
cdef const double AWAY = 1e3, LEAST_RESPONSE = 10
cdef const int NEAR_TRIALS = 4  # both ways along two directions; then two far ones, for exact zeros
cdef const double STRICTER = 1e-2  # on the tolerance, after a point that was not confirmed


cdef void begin_test(Run* run) noexcept nogil:
    run.test = Test(XTOL, SHRUNK, 0, False, False, 0, DOUBTED, False)


cdef bint meets_tolerances(const Run* run, const double* x, const double* r,
                           double step) noexcept nogil:
    cdef const Settings* given = run.settings
    cdef double largest = top(run.n, NULL, r)
    return largest == 0 or (
        largest <= given.fatol and largest <= given.ftol * top(run.n, NULL, run.r0)
        and step <= given.xatol and not step > given.xtol * top(run.n, NULL, x))


cdef int success_reason(const Run* run) noexcept nogil:
    return RESIDUAL if top(run.n, NULL, run.r) <= FATOL else NOISE_FLOOR


cdef bint looks_like_root(Run* run) noexcept nogil:
    """By B and the Newton step."""
    cdef Py_ssize_t j
    if run.test.doubted == run.evaluation:
        return False
    run.test.vanished = top(run.n, run.first_weight, run.r) <= NEAR * (
        1 if run.scaled else run.first_norm)
    if run.norm == 0:
        return is_rounding(run, run.x, run.r)
    for j in range(0 if run.singular else run.n):
        if fabs(run.d[j]) > max(XTOL * max(fabs(run.x[j]), run.scale[j]),
                                uncertainty(run, run.x, j)):
            keep_earlier(run)
            break
    else:
        return step_is_negligible(run) or is_rounding(run, run.x, run.r)
    return run.scaled and run.merit < NEAR * run.n and is_rounding(run, run.x, run.r)


cdef bint may_be_root(Run* run) noexcept nogil:
    """After a stall: a scalar estimate's step says little, so a small residual is worth trials."""
    if run.whole or run.test.tolerance < XTOL or success_reason(run) != RESIDUAL:
        return False
    set_negligible_steps(run, True)
    return True


cdef bint has_diverged(Run* run) noexcept nogil:
    """Whether x has grown until rounding would excuse a residual like the first."""
    cdef Py_ssize_t j, n = run.n
    cdef double* doubt = run.work[1]
    if top(n, NULL, run.x) <= FAR * (top(n, NULL, run.x0) or 1):
        return False
    for j in range(n):
        run.work[0][j] = ROUNDINGS * DBL_EPSILON * fabs(run.x[j])
    magnitudes(run, run.work[0], doubt)
    for j in range(n):
        doubt[j] += fabs(run.r[j])
    return not top(n, run.first_weight, doubt) <= LEFT * top(n, run.first_weight, run.r0)


cdef inline double uncertainty(const Run* run, const double* x, Py_ssize_t j) noexcept nogil:
    """The rounding of a variable. One that is lost in the rounding of its former size may as well
    be 0, provided that the residual has gone with it: a logarithm's has not."""
    cdef double size = fabs(x[j])
    if run.test.vanished and size <= DBL_EPSILON * run.largest[j]:
        return 2 * size
    return ROUNDINGS * DBL_EPSILON * size


cdef void keep_earlier(Run* run) noexcept nogil:
    cdef Py_ssize_t j
    for j in range(run.n):
        if fabs(run.d[j]) > 0.5 * AWAY * run.test.tolerance * fabs(run.x[j]):
            run.test.has_earlier = False
            return
    if not run.test.has_earlier:
        copy(run.n, run.x, run.earlier_x)
        copy(run.n, run.r, run.earlier_r)
        run.test.has_earlier = True


cdef bint place_zeros(Run* run) noexcept nogil:
    """Whether the variables that have not converged seem bound for 0; if so, that is the trial."""
    cdef const double* x = run.x
    cdef const double* d = run.d
    cdef Py_ssize_t j
    cdef bint falling = False
    if run.singular or run.contraction < SUPERLINEAR:
        return False
    for j in range(run.n):
        if fabs(x[j]) <= run.test.shrunk * run.largest[j] and clip(&run.request.box, j, 0) == 0:
            run.request.x[j] = 0
            falling |= -FASTEST < d[j] / x[j] < -SLOWEST
        elif fabs(d[j]) <= XTOL * fabs(x[j]):
            run.request.x[j] = clip(&run.request.box, j, x[j] + d[j])
        else:
            return False
    run.test.shrunk *= SHRUNK if falling else 1
    return falling


cdef bint step_is_negligible(Run* run) noexcept nogil:
    cdef Py_ssize_t j
    cdef bint with_responses
    if top(run.n, NULL, run.r) > FATOL or (
            run.whole and not run.fresh and run.contraction > CONTRACTED):
        return False
    if run.singular:  # so each equation is judged alone
        set_negligible_steps(run, False)
        return run.fresh and run.whole and is_within_reach(run, run.r)
    for with_responses in range(2):  # the second is dearer, and seldom needed
        set_negligible_steps(run, with_responses)
        for j in range(run.n):
            if fabs(run.d[j]) > run.work[0][j]:
                break
        else:
            return True
    return False


cdef bint is_rounding(Run* run, const double* x, const double* r) noexcept nogil:
    """Whether |r| <= |B| (the rounding of x), in each equation."""
    cdef Py_ssize_t i
    for i in range(run.n):
        run.work[0][i] = uncertainty(run, x, i)
    return is_within_reach(run, r)


cdef bint is_within_reach(Run* run, const double* r) noexcept nogil:
    """Whether |r| <= |B| (the steps in work[0])."""
    cdef Py_ssize_t i
    magnitudes(run, run.work[0], run.work[1])
    for i in range(run.n):
        if not fabs(r[i]) <= run.work[1][i]:
            return False
    return True


cdef double tolerance_here(const Run* run) noexcept nogil:
    cdef Py_ssize_t j
    cdef double travel, share = LEAST_SHARE
    for j in range(run.n):
        travel = OF_TRAVEL * fabs(run.x[j] - run.x0[j])
        if travel > fabs(run.x[j]):
            return run.test.tolerance
        if travel > 0:
            share = max(share, travel / fabs(run.x[j]))
    return share * run.test.tolerance


cdef void set_negligible_steps(Run* run, bint with_responses) noexcept nogil:
    cdef const double* x_scale = run.settings.x_scale
    cdef Py_ssize_t j, n = run.n
    cdef double* steps = run.work[0]
    cdef double* responses = run.work[2]
    cdef double tolerance = run.test.tolerance if x_scale else tolerance_here(run), least = 0
    for j in range(n):
        steps[j] = x_scale[j] if x_scale else fabs(run.x[j])
    if with_responses and not x_scale:
        if run.whole:
            (<Jacobian>run.B).responses(run.r, steps, run.work[1], responses)
        else:  # with no way to tell the variables apart
            least = top(n, NULL, steps)
        for j in range(n):
            steps[j] = max(steps[j], MINOR * (least or responses[j]))
    for j in range(n):
        steps[j] = max(tolerance * steps[j], uncertainty(run, run.x, j))


cdef Action begin_confirmation(Run* run) noexcept nogil:
    """Like `tell_confirmation`, it returns EVALUATE, or PROCEED once there is a finding."""
    cdef Py_ssize_t i
    for i in range(run.n):  # an equation that has always been 0 has nothing to show
        run.work[1][i] = run.r[i] == 0 and run.r0[i] == 0
        if fabs(run.earlier_x[i] - run.x[i]) > AWAY * run.work[0][i]:
            run.test.has_earlier = False
    run.test.trials = 0
    if run.test.has_earlier:
        run.test.has_earlier = False
        return compare_residuals(run, run.earlier_r)
    return place_nearby(run, 0)


cdef Action tell_confirmation(Run* run) noexcept nogil:
    run.test.trials += 1
    return compare_residuals(run, run.request.values)


cdef Action compare_residuals(Run* run, const double* other) noexcept nogil:
    cdef Test* test = &run.test
    cdef double* confirmed = run.work[1]
    cdef Py_ssize_t i
    cdef bint zeros = False, others = False
    for i in range(run.n):
        if LEAST_RESPONSE * fabs(run.r[i]) < fabs(other[i] - run.r[i]) < INFINITY:
            confirmed[i] += 1 if test.trials <= NEAR_TRIALS else 0.5
        zeros |= confirmed[i] < 1 and run.r[i] == 0
        others |= confirmed[i] < 1 and run.r[i] != 0
    if test.trials < NEAR_TRIALS and others:
        return place_nearby(run, test.trials)
    if test.trials < NEAR_TRIALS + 2 and zeros and not others:
        test.trials = test.trials if test.trials < 2 else max(test.trials, NEAR_TRIALS)
        return place_nearby(run, test.trials)
    test.finding = DOUBTED if others else FADED if zeros else CONFIRMED
    test.doubted, test.tolerance = run.evaluation, STRICTER * test.tolerance
    return PROCEED


cdef Action place_nearby(Run* run, int trial) noexcept nogil:
    cdef Py_ssize_t j
    cdef double step, sign = -1 if trial % 2 else 1
    if trial >= NEAR_TRIALS:
        set_typical(run)
    for j in range(run.n):
        if trial < NEAR_TRIALS:
            step = AWAY * (run.work[0][j] or DBL_EPSILON * run.largest[j])
        else:
            step = small_step(&run.request.scales, run.x, j, INFINITY)
        run.request.x[j] = nearby(run, j, sign * step * pseudorandom(j, trial // 2))
    return EVALUATE
