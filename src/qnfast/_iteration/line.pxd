# Connects a search, which knows only numbers, to the points along x + alpha d.
from libc.math cimport INFINITY, NAN, isfinite

from qnfast._iteration.bounds cimport bent_prediction, bent_slope, confine
from qnfast._iteration.history cimport History, is_new
from qnfast._iteration.iterate cimport Iterate, rounding
from qnfast._kernels.simd cimport simd
from qnfast._objectives.request cimport WANT_BOTH, WANT_F, WANT_G, Request, ask
from qnfast._searches.base cimport FAIL, TRY, Line, Search, Verdict


cdef inline bint begin_search(Search search, Iterate* at, bint fresh,
                              bint guessed) noexcept nogil:
    """False if d is not downhill."""
    cdef Line* line = &search.line
    line.longest = confine(at) if at.lower else INFINITY
    line.slope0 = simd.dot(at.size, at.g, at.d)
    if not -INFINITY < line.slope0 < 0:
        return False
    line.f0, line.noise, line.gnorm = at.now.f, rounding(&at.now), at.now.gnorm
    line.fresh, line.guessed = fresh, guessed
    if search.wants_unit:
        line.unit = (at.now.x_max or 1) / simd.largest(at.n, at.d)
    search.begin()
    return True


cdef inline Verdict place_trial(Search search, const Iterate* at, History history,
                                Request* trial) noexcept nogil:
    """Asks for the search's next point: TRY, or FAIL. One that is known counts as too far."""
    cdef Line* line = &search.line
    cdef int clipped
    cdef bint new
    while True:
        new = is_new(history, simd.advance(at.n, at.x, line.alpha, at.d, at.lower, at.upper,
                                           trial.x, &clipped))
        line.bent = clipped
        line.predicted = bent_prediction(at, trial.x) if clipped else line.alpha * line.slope0
        if new and line.predicted < 0:
            ask(trial, WANT_BOTH if search.eager and not trial.costly else WANT_F)
            return TRY
        if search.tell(INFINITY, NAN, False) == FAIL:
            return FAIL


cdef inline Verdict judge_trial(Search search, const Iterate* at,
                                const Request* trial) noexcept nogil:
    cdef bint has_slope = trial.have & WANT_G
    cdef double slope = simd.dot(at.size, trial.g, at.d) if has_slope else NAN
    if search.line.bent and isfinite(slope):
        slope = bent_slope(at, trial)
    return search.tell(trial.f, slope, has_slope)
