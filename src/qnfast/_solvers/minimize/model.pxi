# Scales, updates and resets H, the inverse Hessian approximation. H0 is the initial H, and
# `run.free_g` is the projected gradient. Whenever H or `run.free_g` changes, the search direction
# d = -Hg is recomputed.
# Uses: held, iterate, run, thresholds
from libc.math cimport fabs, sqrt
from libc.string cimport memset

from qnfast._kernels.loops cimport copy, fill
from qnfast._kernels.vectors cimport norm, qn_pair, simd
from qnfast._models.hessians cimport NO_INITIAL, Step, Tally, conjugate, secant_vector, step_of
from qnfast._numerics.precision cimport sum_rounding
from qnfast._numerics.scales cimport (
    extent_of, first_move, first_step, shortest_step, size_of, units_differ,
)

# s'y measures the mean curvature of f along a step. If the curvature at the step's end is below
# EASING * s'y, the flag `step.easing` is set. On CUTEst, values of EASING from 0.7 to 0.9 do
# equally well.
cdef extern from "simd.h":
    const double EASING "QN_EASING"


cdef int clear_model(Run run) except -1 nogil:
    """Clears what the previous run left in `run.hessian`. H is then undefined until `begin_model`
    or `use_given_matrix` is called."""
    cdef Py_ssize_t i
    memset(&run.hessian.rule.tally, 0, sizeof(Tally))
    run.hessian.clear_diagonal()
    if run.first_diagonal is not None:
        run.hessian.edit_diagonal()
        for i in range(run.n):
            run.hessian.diagonal[i] = run.first_diagonal[i]
    return 0


cdef int begin_model(Run run) except -1 nogil:
    if run.guesses_units and units_differ(run.n, &run.x[0], run.free_g):
        use_extents(run)
    return set_first_matrix(run, first_step(), True)


cdef bint doubt_units(Run run) except -1 nogil:
    """If the diagonal of H0 was guessed from x0, caps its entries at 1. Returns whether H0 changed.

    This is called when f is not finite at the first point of the first line search. The guess took
    a large |x0[i]| to mean that x[i] needs long steps. More probably, x[i] just has a large offset.
    """
    cdef double* D = run.hessian.diagonal
    cdef Py_ssize_t i
    if not (run.guesses_units and D and simd.largest(run.n, D) > 1):
        return False
    for i in range(run.n):
        D[i] = min(D[i], 1)
    project(run, NULL, NULL)
    set_first_matrix(run, first_step(), True)
    return True


cdef int use_given_matrix(Run run) except -1 nogil:
    """Sets H to H0, without guessing a scale. A run that ends before its first gradient can then
    still return an H."""
    return run.hessian.reset(run.initial_scale, True)


cdef int take_new_gradient(Run run) except -1 nogil:
    """Recomputes d after g has been replaced. If H has not been updated yet, its scale is chosen
    again from the new g."""
    if run.model.fresh:
        return set_first_matrix(run, first_step(), run.nit == 0)
    return set_direction(run)


cdef int reset_model(Run run, bint from_given) except -1 nogil:
    """Resets H during a run. If `from_given` is true and the user gave an H0, H becomes that H0.
    Otherwise H becomes a diagonal matrix."""
    run.nreset += 1
    cdef double fraction = min(max(run.s_max / max(run.x_max, 1), shortest_step()), first_step())
    return set_first_matrix(run, fraction, from_given)


cdef int use_extents(Run run) except -1 nogil:
    """Sets the diagonal of H0 to max(|x[i]|, typical[i])^2, where typical[i] is the typical
    magnitude of x[i]. The change takes effect at the next reset of H."""
    cdef Py_ssize_t i
    run.hessian.edit_diagonal()
    for i in range(run.n):
        run.hessian.diagonal[i] = extent_of(&run.request.scales, &run.x[0], i) ** 2
    return 0


cdef int use_responses(Run run) except -1 nogil:
    """Resets H to a multiple of diag(L^2), so that the step does not depend on the variables'
    units. L[i] is the distance that x[i] must move to change f by about f(x0) - f. L[i] is capped
    at n times the magnitude of x[i]."""
    cdef Py_ssize_t i
    run.hessian.edit_diagonal()
    for i in range(run.n):
        run.hessian.diagonal[i] = min(response_of(run, i) or scale_of(run, i),
                                      run.n * size_of(&run.request.scales, &run.x[0], i)) ** 2
    # An evaluation has overwritten `free_g`. The unprojected g is good enough to scale H.
    run.free_g = &run.g[0]
    return reset_model(run, False)


cdef int set_first_matrix(Run run, double fraction, bint from_given) except -1 nogil:
    """Resets H, and sets d. If the scale of H0 must be guessed, the guess makes |d| about
    `fraction` * |x|."""
    cdef double scale = run.initial_scale if from_given else 1
    run.model.fresh, run.model.age, run.model.last_sy = True, 0, 0
    run.hessian.rule.tally.trend = 0
    run.model.guessed = run.scales and not (from_given and run.trusts_initial)
    if run.model.guessed and not (from_given and run.hessian.initial_kind != NO_INITIAL):
        scale = first_scale(run, run.hessian.diagonal, fraction)
    run.hessian.reset(scale, from_given)
    if run.gnorm == 0:  # d is 0, and computing it as -Hg could allocate a large H needlessly
        fill(run.size, 0, &run.d[0])
        return 0
    return set_direction(run)


cdef double first_scale(Run run, const double* D, double fraction) noexcept nogil:
    """Returns the factor gamma for H0 = gamma * D. `D` holds a diagonal matrix; NULL means I.

    gamma gives the step -H0 * g the length `fraction` * max(|x|, 1). Lengths are measured in the
    norm sqrt(v' inv(D) v). At x0, gamma is also capped so that no variable moves further than
    `first_move` allows. `run.d` is overwritten.
    """
    cdef double length, slope, gamma
    cdef Py_ssize_t i
    for i in range(run.n):  # variables that are held on a bound do not count toward |x|
        run.d[i] = run.x[i] / (sqrt(D[i]) if D else 1) if run.free_g[i] == run.g[i] else 0
    length = norm(run.size, &run.d[0])
    for i in range(run.n):
        run.d[i] = run.free_g[i] * (sqrt(D[i]) if D else 1)
    slope = norm(run.size, &run.d[0])
    if not slope:
        return 1
    gamma = fraction * max(length, 1) / slope
    if run.nit == 0:
        for i in range(run.n):
            gamma = min(gamma, first_move(run.x[i] / (sqrt(D[i]) if D else 1)) / fabs(run.d[i]))
    return min(max(gamma, 1e-300), 1e300)


cdef inline int update_model(Run run, const qn_pair* pair, bint accepted,
                             double noise) except -1 nogil:
    """Updates H with the pair (s, y) stored in `run.hessian`, and sets d. `noise` is the error of f
    before the step."""
    cdef Model* model = &run.model
    cdef Step step = step_of(0, initial=model.guessed, nit=run.nit - 1, measured=False)
    cdef double length
    model.age += 1
    step.abs_sy = pair.abs_sy
    step.sy = secant_vector(run.secant, run.simd, run.n, run.hessian.s, run.hessian.y,
                            run.free_g, pair, run.last_f - run.f, noise)
    step.easing = step.sy < EASING * pair.sy
    run.hessian.rule.observe(pair, step.sy)
    if accepted and run.plain and not run.line.projected:
        step.sBs = -run.line.alpha * pair.sg
        if run.scales_y and run.request.box.lower == NULL and pair.sy:
            step.stretch = step.sy / pair.sy
    if not run.plain and model.r == 0 and step.sy > 0:
        length = norm(run.size, run.hessian.y)
        model.r = step.sy / length / length
    if run.needs_curvature and not step.sy > sum_rounding() * pair.abs_sy:
        run.nskip += 1
        if run.scales:  # the step showed no positive curvature, so scale H to allow a longer one
            run.hessian.rescale(min(max(2 * run.line.alpha, 0.1), 1e100 if model.fresh else 10))
        return set_direction(run)
    model.fresh = model.guessed = False
    if run.conjugates:
        conjugate_pair(run, &step)
    if run.hessian.update(&step, run.free_g, &run.d[0]):
        return reset_model(run, False)
    return leave_out_held(run) if run.request.box.lower else 0


cdef inline void conjugate_pair(Run run, Step* step) noexcept nogil:
    """Makes s conjugate to the previous step, by subtracting multiples of the previous s and y from
    the new ones. This is done only if f is nearly quadratic along both steps. The pair (s, y) is
    always saved for the next call."""
    cdef double* s = run.hessian.s
    cdef double* y = run.hessian.y
    cdef double last_sy = run.model.last_sy, a, b
    if last_sy:
        a = run.simd.dot(run.n, s, &run.last_y[0]) / last_sy
        b = run.simd.dot(run.n, y, &run.last_s[0]) / last_sy
        if conjugate(step, a, b, last_sy):
            run.simd.axpby(run.n, 1, s, -a, &run.last_s[0], s)
            run.simd.axpby(run.n, 1, y, -b, &run.last_y[0], y)
    run.simd.axpby(run.n, 1, s, 0, NULL, &run.last_s[0])
    run.simd.axpby(run.n, 1, y, 0, NULL, &run.last_y[0])
    run.model.last_sy = step.sy


cdef int absorb_pair(Run run, const double* s, const double* y, const double* r) except -1 nogil:
    """Updates H with a step s and the measured Hessian-vector product y. Then sets d = -H * r for
    the given vector `r`. H must be positive definite. Returns 1 if the update fails and H must be
    reset."""
    cdef Step step = step_of(run.simd.dot(run.n, s, y), initial=run.model.guessed, nit=run.nit,
                             measured=True)
    run.hessian.claim()
    copy(run.n, s, run.hessian.s)
    copy(run.n, y, run.hessian.y)
    run.model.fresh = run.model.guessed = False
    run.model.last_sy = 0
    return run.hessian.update(&step, r, &run.d[0])
