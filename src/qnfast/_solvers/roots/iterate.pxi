# The iterate of an equation solve, its trial point, and the moves between them.
from libc.math cimport INFINITY, fabs, isfinite

from qnfast._kernels.loops cimport copy, length
from qnfast._models.jacobians cimport Jacobian, Secant
from qnfast._numerics.box cimport clip, inward
from qnfast._numerics.precision cimport observe_digits

# A step that would cross a bound stops short of it by up to this share of the gap. So a
# concentration can fall tenfold in a step, yet does not become 0, where B is often singular.
cdef const double CLEARANCE = 0.1


cdef inline void magnitudes(const Run* run, const double* x, double* out) noexcept nogil:
    """out = |B| x."""
    (<Jacobian>run.B).magnitudes(x, out)


cdef inline double nearby(const Run* run, Py_ssize_t j, double step) noexcept nogil:
    """x[j] + step, or as far the other way if that leaves more room."""
    return clip(&run.request.box, j, run.x[j] + inward(&run.request.box, j, run.x[j], step))


cdef int take_trial(Run* run) except -1 nogil:
    run.x, run.request.x = run.request.x, run.x
    run.r, run.request.values = run.request.values, run.r
    observe_digits(&run.request.digits, run.n, run.r)
    run.norm, run.evaluation = run.trial_norm, run.request.nfev
    run.aimed = False
    if run.settings.supplied:
        with gil:
            (<RootDriver>run.driver).keep_jacobian()
    return 0


cdef int begin_descent(Run* run) except -1 nogil:
    """At the trial."""
    cdef Py_ssize_t j
    take_trial(run)
    for j in range(run.n):
        run.largest[j] = fabs(run.x[j])
    run.fresh = run.scaled = False
    run.descents += 1
    run.alpha, run.step, run.contraction = 0, INFINITY, 1
    return 0


cdef int move_to_trial(Run* run, double alpha) except -1 nogil:
    cdef Py_ssize_t j
    cdef double step = 0
    for j in range(run.n):
        step = max(step, fabs(run.request.x[j] - run.x[j]))
        run.largest[j] = max(run.largest[j], fabs(run.request.x[j]))
    run.alpha, run.step, run.contraction = alpha, step, run.trial_merit / run.merit
    run.merit, run.iterated = run.trial_merit, True
    return take_trial(run)


cdef int find_newton_step(Run* run) except -1 nogil:
    cdef Py_ssize_t j
    cdef bint finite = True
    if not run.aimed:
        run.singular = not (<Jacobian>run.B).solve(run.r, run.weight, run.d)
        for j in range(run.n):
            run.d[j] = -run.d[j]
            finite &= fabs(run.d[j]) < INFINITY
        run.aimed, run.singular = True, run.singular or not finite
    return 0


cdef bint place_trial(Run* run, double alpha, const double* direction) noexcept nogil:
    """Sets the trial to x + alpha direction, within the bounds. False if that is x."""
    cdef double* trial = run.request.x
    cdef double bound
    cdef Py_ssize_t j
    run.clipped = False
    for j in range(run.n):
        trial[j] = run.x[j] + alpha * direction[j]
    for j in range(run.n if run.request.box.lower else 0):
        bound = clip(&run.request.box, j, trial[j])
        if bound != trial[j]:
            trial[j] = bound + (run.x[j] - bound) * min(
                CLEARANCE, fabs((trial[j] - bound) / (run.x[j] - bound)))
            run.clipped = True
    for j in range(run.n):
        if trial[j] != run.x[j]:
            return True
    return False


cdef double note_point(Run* run, const double* x, const double* r) noexcept nogil:
    """Returns the norm, which is inf outside the domain, and keeps the point if it is the best."""
    cdef double norm = length(run.n, NULL, r)
    if norm < run.best_norm:
        run.best_norm = norm
        copy(run.n, x, run.best_x)
        copy(run.n, r, run.best_r)
    return norm if isfinite(norm) else INFINITY


cdef double weigh_trial(Run* run) noexcept nogil:
    """Sets and returns its merit."""
    run.trial_merit = INFINITY
    if run.trial_norm < INFINITY:
        run.trial_merit = length(run.n, run.weight, run.request.values)
    return run.trial_merit


cdef int update_jacobian(Run* run) except -1 nogil:
    """By the step to the trial."""
    cdef double* y = run.work[0]
    cdef double* v = run.work[1]
    cdef double longest = 0
    cdef Py_ssize_t j
    for j in range(run.n):
        run.s[j], y[j] = run.request.x[j] - run.x[j], run.request.values[j] - run.r[j]
        longest = max(longest, fabs(run.s[j]) * run.unit[j])
    run.fresh = run.aimed = False
    if not 1e-300 < longest < INFINITY:
        return 0
    longest = 1 / longest
    for j in range(run.n):
        v[j] = run.s[j] * run.unit[j] * longest * run.unit[j]
    cdef Secant pair = Secant(run.s, y, v, run.scale, run.weight)
    return (<Jacobian>run.B).update(&pair)
