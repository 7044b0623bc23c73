# Keeps the "best" point, which has the lowest f so far. Also keeps hashes of recently evaluated
# points, so that none of them is evaluated twice.
#
#     fingerprint   the hash of a point
#     trial point   the point that the solver last asked to have evaluated
#     neighbours    the points near the trial point at which finite differences evaluated f
# Uses: iterate, run
from libc.math cimport INFINITY, NAN, isfinite
from libc.stdint cimport uint32_t, uint64_t
from libc.string cimport memset

from qnfast._kernels.views cimport assign, is_finite, set_all
from qnfast._protocol.request cimport DERIVATIVES
from qnfast._verify.diagnosis cimport NOISE_SPREAD, allowance


cdef inline void make_best(Run run, double f, bint is_current) noexcept nogil:
    run.best = Best(f=f, lowest=Neighbour(index=-1, value=0, f=f), is_current=is_current,
                    usable=False)


cdef void clear_history(Run run) noexcept nogil:
    run.noisy_point_f = run.noisy_point_noise = INFINITY
    make_best(run, INFINITY, True)
    memset(run.queued, 0, sizeof(run.queued))
    memset(run.fingerprints, 0, sizeof(run.fingerprints))


cdef inline bint is_new(Run run, uint64_t fingerprint) noexcept nogil:
    """Remembers a fingerprint, and says whether it was new."""
    cdef uint64_t mixed = fingerprint * 0x9E3779B97F4A7C15ULL
    cdef unsigned int which = (mixed >> 56) % SETS
    cdef uint32_t tag = <uint32_t>(mixed >> 24) | 1
    cdef uint32_t* queue = run.fingerprints + WAYS * which
    cdef int i, known = 0
    for i in range(4):  # compares all 16 entries without a branch, so the compiler can vectorize
        known |= (queue[i] == tag) | (queue[i + 4] == tag) | (queue[i + 8] == tag) | (
            queue[i + 12] == tag)
    if known:
        return False
    queue[run.queued[which] % WAYS] = tag
    run.queued[which] += 1
    return True


cdef inline void note_neighbour(Run run, Py_ssize_t j, double value, double f) noexcept nogil:
    """Stores a neighbour in `run.neighbour` if its f is the lowest yet at or near the trial point.
    The neighbour has x[j] = `value`, and `f` is the function value there."""
    if -INFINITY < f < (run.trial_f if run.neighbour.index < 0 else run.neighbour.f):
        run.neighbour = Neighbour(index=j, value=value, f=f)


cdef inline bint becomes_best(Run run) noexcept nogil:
    """Whether the lowest f so far is at the trial point or at one of its neighbours. If so, updates
    `run.best`."""
    cdef bint beside = run.neighbour.index >= 0 and run.neighbour.f < run.trial_f
    cdef double lowest = run.neighbour.f if beside else run.trial_f
    if not (isfinite(lowest) and lowest <= run.best.lowest.f):
        return False
    run.best.f = run.trial_f
    run.best.lowest = Neighbour(index=run.neighbour.index if beside else -1,
                                value=run.neighbour.value, f=lowest)
    return True


cdef int note_trial(Run run) except -1 nogil:
    """Saves a rejected trial point as the best point, if it has the lowest f so far. If the iterate
    is the best point and has the same f, the iterate is kept."""
    if run.trial_f == run.best.lowest.f and run.best.is_current and run.neighbour.index < 0 or (
            not becomes_best(run)):
        return 0
    run.make_best_point()
    assign(run.best_point.x, run.trial_x)
    if run.request.have & DERIVATIVES:
        assign(run.best_point.g, run.trial_g)
    else:
        set_all(run.best_point.g, NAN)
    run.best.is_current, run.best.usable = False, is_finite(run.best_point.g)
    return 0


cdef inline int note_new_iterate(Run run) except -1 nogil:
    """Updates the best point just before x moves to the trial point. If the old x remains the best
    point, saves a copy of it."""
    if becomes_best(run):
        run.best.is_current, run.best.usable = True, False
    elif run.best.is_current:
        run.make_best_point()
        copy_iterate(run, run.best_point)
        run.best.is_current = False
    return 0


cdef void copy_iterate(Run run, Point point) noexcept nogil:
    assign(point.x, run.x)
    assign(point.g, run.g)


cdef bint recall_best(Run run, double ceiling) noexcept nogil:
    """If x may move to the best point and its f is below `ceiling`, makes it the trial point.
    Returns whether that was done."""
    if not (run.best.usable and run.best.f < ceiling):
        return False
    assign(run.trial_x, run.best_point.x)
    assign(run.trial_g, run.best_point.g)
    run.trial_f, run.neighbour = run.best.f, run.best.lowest
    return True


cdef void restore_best(Run run) noexcept nogil:
    if not isfinite(run.best.lowest.f):
        return
    if not run.best.is_current:
        assign(run.x, run.best_point.x)
        assign(run.g, run.best_point.g)
    if run.best.lowest.index >= 0:
        run.x[run.best.lowest.index] = run.best.lowest.value
    run.f = run.best.lowest.f


cdef bint noise_explains_progress(Run run, double noise) except -1 nogil:
    """Whether the recent decrease of f may be nothing but noise.

    `noise` is the newly measured noise of f. `run.noisy_point` is an earlier iterate at which the
    noise was also measured. The result is True if the noise has grown a hundredfold since then, and
    could explain the decrease. In that case, `run.noisy_point` becomes the best point.
    """
    run.make_noisy_point()
    if run.noisy_point_f - run.f >= allowance(0, noise):
        copy_iterate(run, run.noisy_point)
        run.noisy_point_f, run.noisy_point_noise = run.f, max(noise, rounding(run))
        return False
    if noise < NOISE_SPREAD * NOISE_SPREAD * run.noisy_point_noise:
        return False
    run.make_best_point()
    assign(run.best_point.x, run.noisy_point.x)
    assign(run.best_point.g, run.noisy_point.g)
    make_best(run, run.noisy_point_f, False)
    return True
