# What the run has seen: its lowest point, and fingerprints of its latest ones.
from libc.math cimport INFINITY, NAN, isfinite
from libc.stdint cimport uint32_t, uint64_t
from libc.string cimport memset

from qnfast._kernels.loops cimport all_finite, copy, fill
from qnfast._protocol.request cimport DERIVATIVES
from qnfast._solvers.minimize.run cimport SETS, WAYS, Best, Neighbour, Run
from qnfast._verify.diagnosis cimport NOISE_SPREAD, allowance


cdef inline void make_best(Run* run, double f, bint is_current) noexcept nogil:
    run.best = Best(f, Neighbour(-1, 0, f), is_current, False)


cdef void clear_history(Run* run) noexcept nogil:
    run.noisy_point_f = run.noisy_point_noise = INFINITY
    make_best(run, INFINITY, True)
    memset(run.queued, 0, sizeof(run.queued))
    memset(run.fingerprints, 0, sizeof(run.fingerprints))


cdef inline bint is_new(Run* run, uint64_t fingerprint) noexcept nogil:
    """Remembers a fingerprint, and says whether it was new."""
    cdef uint64_t mixed = fingerprint * 0x9E3779B97F4A7C15ULL
    cdef unsigned int which = (mixed >> 56) % SETS
    cdef uint32_t tag = <uint32_t>(mixed >> 24) | 1
    cdef uint32_t* queue = run.fingerprints + WAYS * which
    cdef int i, known = 0
    for i in range(4):  # all of them, as four vectors, which leaves no branch to predict
        known |= (queue[i] == tag) | (queue[i + 4] == tag) | (queue[i + 8] == tag) | (
            queue[i + 12] == tag)
    if known:
        return False
    queue[run.queued[which] % WAYS] = tag
    run.queued[which] += 1
    return True


cdef inline bint becomes_best(Run* run) noexcept nogil:
    """Takes the trial's f as the best, if it or its lowest neighbour is."""
    cdef bint beside = run.neighbour.index >= 0 and run.neighbour.f < run.trial_f
    cdef double lowest = run.neighbour.f if beside else run.trial_f
    if not (isfinite(lowest) and lowest <= run.best.lowest.f):
        return False
    run.best.f = run.trial_f
    run.best.lowest = Neighbour(run.neighbour.index if beside else -1, run.neighbour.value, lowest)
    return True


cdef int note_trial(Minimizer self) except -1 nogil:
    """For a trial that will not be the iterate, at least for now. A tie goes to the iterate."""
    cdef Run* run = self.run
    if run.trial_f == run.best.lowest.f and run.best.is_current and run.neighbour.index < 0 or (
            not becomes_best(run)):
        return 0
    cdef double* point = provide(self, &run.best_point, 2)
    copy(run.n, run.request.x, point)
    if run.request.have & DERIVATIVES:
        copy(run.n, run.request.derivatives, point + run.size)
    else:
        fill(run.n, NAN, point + run.size)
    run.best.is_current, run.best.usable = False, all_finite(run.n, point + run.size)
    return 0


cdef inline int note_new_iterate(Minimizer self) except -1 nogil:
    """For a trial that is about to replace the iterate."""
    cdef Run* run = self.run
    if becomes_best(run):
        run.best.is_current, run.best.usable = True, False
    elif run.best.is_current:
        copy_iterate(run, provide(self, &run.best_point, 2))
        run.best.is_current = False
    return 0


cdef void copy_iterate(const Run* run, double* point) noexcept nogil:
    copy(run.n, run.x, point)
    copy(run.n, run.g, point + run.size)


cdef bint recall_best(Run* run, double level) noexcept nogil:
    """Makes the best point the trial, if it is usable and lower than `level`."""
    if not (run.best.usable and run.best.f < level):
        return False
    copy(run.n, run.best_point, run.request.x)
    copy(run.n, run.best_point + run.size, run.request.derivatives)
    run.trial_f, run.neighbour = run.best.f, run.best.lowest
    return True


cdef void restore_best(Run* run) noexcept nogil:
    """Overwrites the iterate with the lowest point seen."""
    if not isfinite(run.best.lowest.f):
        return
    if not run.best.is_current:
        copy(run.n, run.best_point, run.x)
        copy(run.n, run.best_point + run.size, run.g)
    if run.best.lowest.index >= 0:
        run.x[run.best.lowest.index] = run.best.lowest.value
    run.f = run.best.lowest.f


cdef bint noise_explains_progress(Minimizer self, double noise) except -1 nogil:
    """The noise of f at the iterate has been measured. If it has grown until it explains all the
    decrease since the last such point, makes that point the best, and returns True."""
    cdef Run* run = self.run
    cdef double* point = provide(self, &run.noisy_point, 2)
    if run.noisy_point_f - run.f >= allowance(0, noise):
        copy_iterate(run, point)
        run.noisy_point_f, run.noisy_point_noise = run.f, max(noise, rounding(run))
        return False
    if noise < NOISE_SPREAD * NOISE_SPREAD * run.noisy_point_noise:
        return False
    copy(2 * run.size, point, provide(self, &run.best_point, 2))
    make_best(run, run.noisy_point_f, False)
    return True
