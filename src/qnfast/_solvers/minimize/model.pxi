# When H is scaled, updated and reset. Whatever changes H or the gradient leaves d = -Hg behind.
from libc.math cimport INFINITY, NAN, fabs, sqrt

from qnfast._kernels.loops cimport copy, fill
from qnfast._kernels.vectors cimport norm, qn_pair, simd
from qnfast._models.hessians cimport NO_INITIAL, Step, Tally, conjugate, secant_vector
from qnfast._numerics.precision cimport sum_rounding
from qnfast._numerics.scales cimport (
    extent_of, first_move, first_step, shortest_step, size_of, units_differ,
)
from qnfast._solvers.minimize.run cimport Model, Run

# The curvature is easing if the secant vector shows this much of its mean left at the step's end.
# From 0.7 to 0.9 it makes no difference on CUTEst.
cdef extern from "simd.h":
    const double EASING "QN_EASING"


cdef int clear_model(Minimizer self) except -1 nogil:
    """Forgets the last run. H is undefined until `begin_model` or `use_given_matrix`."""
    cdef Run* run = self.run
    run.model = Model(False, False, 0, 0, 0)
    run.tally = Tally(0, 0, 0, 0, 0, False, False, 0)
    self.hessian.clear_diagonal()
    if self.first_diagonal:
        self.hessian.edit_diagonal()
        copy(run.n, self.first_diagonal, self.hessian.diagonal)
    return 0


cdef int begin_model(Minimizer self) except -1 nogil:
    if self.guesses_units and units_differ(self.run.n, self.run.x, self.run.free_g):
        use_extents(self)
    return set_first_matrix(self, first_step(), True)


cdef bint doubt_units(Minimizer self) except -1 nogil:
    """The first trial has left f's domain, so a large start may be an offset, as a threshold's is,
    and no unit. Takes such guesses back, and returns whether there were any."""
    cdef double* D = self.hessian.diagonal
    cdef Py_ssize_t i
    if not (self.guesses_units and D and simd.largest(self.run.n, D) > 1):
        return False
    for i in range(self.run.n):
        D[i] = min(D[i], 1)
    project(self.run, NULL, NULL)
    set_first_matrix(self, first_step(), True)
    return True


cdef int use_given_matrix(Minimizer self) except -1 nogil:
    """H0 without a gradient to scale it by, for a run that ends before it has one."""
    return self.hessian.reset(self.initial_scale, True)


cdef inline int set_direction(Minimizer self) except -1 nogil:
    return self.hessian.direction(self.run.free_g, self.run.d)


cdef int take_new_gradient(Minimizer self) except -1 nogil:
    """After the gradient at the iterate has been replaced."""
    if self.run.model.fresh:
        return set_first_matrix(self, first_step(), self.run.nit == 0)
    return set_direction(self)


cdef int reset_model(Minimizer self, bint from_given) except -1 nogil:
    """Starts H afresh in the middle of a run: from a given H0 if `from_given`, else from a
    diagonal."""
    cdef Run* run = self.run
    run.nreset += 1
    cdef double share = min(max(run.s_max / max(run.x_max, 1), shortest_step()), first_step())
    return set_first_matrix(self, share, from_given)


cdef int use_extents(Minimizer self) except -1 nogil:
    """Makes the next reset take the variables' present extents as their units."""
    cdef Run* run = self.run
    cdef Py_ssize_t i
    self.hessian.edit_diagonal()
    for i in range(run.n):
        self.hessian.diagonal[i] = extent_of(&run.request.scales, run.x, i) ** 2
    return 0


cdef int use_responses(Minimizer self) except -1 nogil:
    """Starts H afresh in the only units that owe nothing to the user's."""
    cdef Run* run = self.run
    cdef Py_ssize_t i
    self.hessian.edit_diagonal()
    for i in range(run.n):
        self.hessian.diagonal[i] = min(response_of(run, i) or scale_of(run, i),
                                       run.n * size_of(&run.request.scales, run.x, i)) ** 2
    run.free_g = run.g  # the trial has overwritten it, and only its length is needed
    return reset_model(self, False)


cdef int set_first_matrix(Minimizer self, double fraction, bint from_given) except -1 nogil:
    cdef Run* run = self.run
    cdef double scale = self.initial_scale if from_given else 1
    run.model.fresh, run.model.age, run.model.last_sy, run.tally.trend = True, 0, 0, 0
    run.model.guessed = self.scales and not (from_given and self.trusts_initial)
    if run.model.guessed and not (from_given and self.hessian.initial_kind != NO_INITIAL):
        scale = first_scale(run, self.hessian.diagonal, fraction)
    self.hessian.reset(scale, from_given)
    if run.gnorm == 0:  # as at a start that is a minimum: no need to form the matrix
        fill(run.size, 0, run.d)
        return 0
    return set_direction(self)


cdef double first_scale(Run* run, const double* D, double fraction) noexcept nogil:
    """The gamma for which |gamma D g| = fraction * max(|x|, 1), in the norm of inv(D), or less
    at the start, by `first_move`. D is a diagonal, or NULL. It uses d as work space."""
    cdef double length, slope, gamma
    cdef Py_ssize_t i
    for i in range(run.n):  # what a bound holds says nothing of how far the others may go
        run.d[i] = run.x[i] / (sqrt(D[i]) if D else 1) if run.free_g[i] == run.g[i] else 0
    length = norm(run.size, run.d)
    for i in range(run.n):
        run.d[i] = run.free_g[i] * (sqrt(D[i]) if D else 1)
    slope = norm(run.size, run.d)
    if not slope:
        return 1
    gamma = fraction * max(length, 1) / slope
    if run.nit == 0:
        for i in range(run.n):
            gamma = min(gamma, first_move(run.x[i] / (sqrt(D[i]) if D else 1)) / fabs(run.d[i]))
    return min(max(gamma, 1e-300), 1e300)


cdef inline int update_model(Minimizer self, const qn_pair* pair, bint accepted,
                             double noise) except -1 nogil:
    """Updates H with hessian.s and hessian.y. `noise` is that of the last f."""
    cdef Run* run = self.run
    cdef Model* model = &run.model
    cdef Step step = Step(0, 0, NAN, model.guessed, run.nit - 1, False, pair.abs_sy, False, 0)
    cdef double length
    model.age += 1
    step.sy = secant_vector(self.secant, run.simd, run.n, self.hessian.s, self.hessian.y,
                            run.free_g, pair, run.last_f - run.f, noise)
    step.easing = step.sy < EASING * pair.sy
    self.hessian.rule.observe(pair, step.sy)
    if accepted and self.plain and not run.line.projected:
        step.sBs = -run.line.alpha * pair.sg
        if self.scales_y and run.request.box.lower == NULL and pair.sy:
            step.stretch = step.sy / pair.sy
    if self.revision is not None and model.r == 0 and step.sy > 0:
        length = norm(run.size, self.hessian.y)
        model.r = step.sy / length / length
    if self.needs_curvature and not step.sy > sum_rounding() * pair.abs_sy:
        run.nskip += 1
        if self.scales:  # no curvature limits the step, so let the next one be longer
            self.hessian.rescale(min(max(2 * run.line.alpha, 0.1), 1e100 if model.fresh else 10))
        return set_direction(self)
    model.fresh = model.guessed = False
    if self.conjugates:
        conjugate_pair(self, &step)
    if self.hessian.update(&step, run.free_g, run.d):
        return reset_model(self, False)
    return leave_out_held(self) if run.request.box.lower else 0


cdef inline void conjugate_pair(Minimizer self, Step* step) noexcept nogil:
    """Makes hessian.s and hessian.y conjugate to the last pair where f allows, and keeps them."""
    cdef Run* run = self.run
    cdef double* s = self.hessian.s
    cdef double* y = self.hessian.y
    cdef double* last_s = run.last_pair
    cdef double* last_y = run.last_pair + run.size
    cdef double last_sy = run.model.last_sy, a, b
    if last_sy:
        a, b = run.simd.dot(run.n, s, last_y) / last_sy, run.simd.dot(run.n, y, last_s) / last_sy
        if conjugate(step, a, b, last_sy):
            run.simd.axpby(run.n, 1, s, -a, last_s, s)
            run.simd.axpby(run.n, 1, y, -b, last_y, y)
    run.simd.axpby(run.n, 1, s, 0, NULL, last_s)
    run.simd.axpby(run.n, 1, y, 0, NULL, last_y)
    run.model.last_sy = step.sy


cdef int absorb_pair(Minimizer self, const double* s, const double* y,
                     const double* r) except -1 nogil:
    """Updates a definite H with a measured pair, and sets d = -Hr. Returns 1 if H must be reset."""
    cdef Run* run = self.run
    cdef Step step = Step(run.simd.dot(run.n, s, y), 0, NAN, run.model.guessed, run.nit, True, 0,
                          False, 0)
    self.hessian.claim()
    copy(run.n, s, self.hessian.s)
    copy(run.n, y, self.hessian.y)
    run.model.fresh = run.model.guessed = False
    run.model.last_sy = 0
    return self.hessian.update(&step, r, run.d)


cdef void revise_direction(Minimizer self) noexcept nogil:
    """Turns -Hg into the search direction, for a method that is not `plain`."""
    cdef Run* run = self.run
    if not self.hessian.definite and simd.dot(run.size, run.free_g, run.d) > 0:
        simd.axpby(run.size, -1, run.d, 0, NULL, run.d)
    if self.revision is not None:
        self.revision.apply(run)
