# Does the vector arithmetic for the line search, which itself sees only alpha, f and the slope. The
# "trial point" is x + alpha * d, projected onto the bounds.
# Uses: history, iterate, run
from libc.math cimport INFINITY, NAN, isfinite

from qnfast._globalize.searches cimport FAIL, TRY, Line, Verdict
from qnfast._kernels.vectors cimport simd
from qnfast._numerics.box cimport Box
from qnfast._numerics.significance cimport least_scale
from qnfast._numerics.surprise cimport leap, may_leap
from qnfast._protocol.request cimport BOTH, DERIVATIVES, VALUES


cdef inline bint begin_search(Run run) noexcept nogil:
    """Begins a line search along d. Returns False, and begins none, if d is not downhill."""
    cdef Line* line = &run.line
    cdef Box* box = &run.request.box
    cdef double d_max
    line.longest = INFINITY
    if box.lower:  # the factor 1 + 1e-15 makes the longest step reach its bound despite rounding
        line.longest = (1 + 1e-15) * simd.confine(run.n, &run.x[0], &run.g[0], box.lower,
                                                  box.upper, &run.d[0])
    if run.max_step is not None:
        line.longest = min(line.longest, longest_allowed(run))
    line.slope0 = run.simd.dot(run.n, &run.g[0], &run.d[0])
    if not -INFINITY < line.slope0 < 0:
        return False
    line.f0, line.noise, line.gnorm = run.f, rounding(run), run.gnorm
    line.fresh, line.guessed = run.model.fresh, run.model.guessed
    line.last_decrease = max(run.last_f - run.f, line.noise) if run.nit else INFINITY
    line.leap, line.finest = INFINITY, 0
    if run.nit and may_leap(run.f, line.last_decrease, run.error > 0) and not rounds_x(run):
        d_max = run.simd.largest(run.n, &run.d[0])
        line.leap, line.finest = leap(run.recent_s_max, d_max), least_scale(run.x_max) / d_max
    if run.search.precise:
        line.noise += rounding_through_x(run)
        line.unit = (run.x_max or 1) / run.simd.largest(run.n, &run.d[0])
    run.search.begin(line)
    return True


cdef inline bint place_along(Run run, double alpha, bint* projected) noexcept nogil:
    """Computes the trial point for `alpha`. Returns False if that point was evaluated recently."""
    cdef Box* box = &run.request.box
    projected[0] = False
    if box.lower:
        return is_new(run, run.simd.advance_within(run.n, &run.x[0], alpha, &run.d[0], box.lower,
                                                   box.upper, &run.trial_x[0], <int*>projected))
    return is_new(run, run.simd.advance(run.n, &run.x[0], alpha, &run.d[0], &run.trial_x[0]))


cdef void remember_iterate(Run run) noexcept nogil:
    """Records that x has been evaluated. As a side effect, sets `trial_x` to x, clipped to the
    bounds."""
    cdef bint projected
    place_along(run, 0, &projected)


cdef inline bint place_trial(Run run) noexcept nogil:
    """Asks for an evaluation at the next trial point. Returns False if the line search has failed.
    If a point was evaluated before, the line search is told that f is infinite there, and picks
    another."""
    cdef Line* line = &run.line
    cdef Verdict verdict = TRY
    cdef bint new
    while verdict != FAIL:
        new = place_along(run, line.alpha, &line.projected)
        line.predicted = projected_change(run) if line.projected else line.alpha * line.slope0
        if new and line.predicted < 0:
            ask_for(run, SEARCHING,
                    BOTH if run.search.eager and not run.request.differences.used else VALUES)
            return True
        verdict = run.search.tell(line, INFINITY, NAN, False)
        if line.refuted:
            make_best(run, run.f, True)
    return False


cdef inline Verdict judge_trial(Run run) noexcept nogil:
    cdef bint has_slope = run.request.have & DERIVATIVES
    cdef double slope = run.simd.dot(run.n, &run.trial_g[0], &run.d[0]) if has_slope else NAN
    if run.line.projected and isfinite(slope):
        slope = projected_slope(run)
    return run.search.tell(&run.line, run.trial_f, slope, has_slope)


cdef double projected_change(Run run) noexcept nogil:
    """The dot product of g with the step from x to the trial point."""
    cdef double total = 0
    cdef Py_ssize_t i
    for i in range(run.n):
        total += run.g[i] * (run.trial_x[i] - run.x[i])
    return total


cdef double projected_slope(Run run) noexcept nogil:
    """The slope of f along the projected path, at the trial point. Variables that lie on a bound
    are left out."""
    cdef const Box* box = &run.request.box
    cdef double total = 0
    cdef Py_ssize_t i
    for i in range(run.n):
        if box.lower[i] < run.trial_x[i] < box.upper[i]:
            total += run.trial_g[i] * run.d[i]
    return total
