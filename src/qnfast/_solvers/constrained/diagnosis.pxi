# A diagnosis looks for noise and kinks in f and the constraints. A kink is a jump in a gradient.
# The functions are sampled at equally spaced points on a line through the iterate. The sampling may
# be repeated with other spacings. The line is parallel to nearby bounds and linear constraints, but
# may cross other constraints.
#
# Distances are measured in length scales: the distances over which the functions change shape. A
# diagnosis also detects constraints of the form |h| or h^2, for a smooth function h (see
# folds.pxi).
# Uses: conditions, folds, iterate, subproblem
cimport cython
from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, copysign, fabs
from libc.string cimport memset

from qnfast._kernels.loops cimport copy
from qnfast._kernels.views cimport address
from qnfast._numerics.noise cimport LINE_POINTS, Reading, read_line
from qnfast._numerics.precision cimport MIN_ROUNDINGS
from qnfast._numerics.random cimport pseudorandom
from qnfast._verify.diagnosis cimport (
    DIAGNOSED, DIAGNOSIS_ROWS, KINK_RATIO, Diagnosis, Finding, begin_diagnosis, findings,
    place_diagnosis, tell_diagnosis,
)
from qnfast._verify.second_order cimport CLEAR_SNR

cdef const double MIN_SLOPE_JUMP = 3e-3  # a smaller relative jump in slope is not treated as a kink
# A kink in a constraint is ignored if the constraint is far from its limit. Far means that the
# slack exceeds this multiple of the largest second difference of the samples.
cdef const double MAX_KINK_SLACK = 1e3
# The error of a noisy constraint is assumed to be at most this many standard deviations.
cdef const double NOISE_BOUND = 4


@cython.final
cdef class Diagnoser:
    cdef Iterate at
    cdef Subproblem qp
    cdef Conditions conditions
    cdef Folds folds
    cdef double[::1] h, table  # `h` is the step between sample points; `table` stores the samples
    # For f and for each constraint, the finite differences of the samples at the first spacing.
    cdef Reading* readings
    # checkpoint.pxi saves the scalars below as one block of memory.
    cdef Diagnosis diagnosis
    cdef int count  # the number of diagnoses in this run
    cdef double reach  # how much further x may move before the last diagnosis is out of date
    # `f_has_kink`: the last diagnosis found a kink in f, and x is still near that place.
    # `f_had_kink`: some diagnosis in this run found a kink in f.
    cdef bint f_has_kink, f_had_kink
    cdef bint kinks_only  # if set, no other spacing is tried when the first shows no kink

    def __init__(self, Conditions conditions not None, Folds folds not None):
        self.at, self.qp = conditions.at, conditions.qp
        self.conditions, self.folds = conditions, folds
        space = self.at.workspace
        self.h, self.table = space.vector(self.at.n), space.vector(DIAGNOSIS_ROWS * (1 + self.at.m))
        self.readings = <Reading*>space.take((1 + self.at.m) * sizeof(Reading))

    cdef void clear(self) noexcept nogil:
        memset(&self.diagnosis, 0, <char*>(&self.kinks_only + 1) - <char*>&self.diagnosis)

    cdef bint begin(self, double f, double step, bint kinks_only) except -1 nogil:
        """Begins a diagnosis in a pseudorandom direction, with points `step` length scales apart.
        Returns False if the constraints allow no direction. Finding the direction overwrites the
        approximate inverse Hessian in `qp`."""
        cdef Py_ssize_t j, k
        cdef bint held
        self.count += 1
        self.reach, self.kinks_only = 3 * step, kinks_only
        self.qp.reset(self.at.lengths)
        self.qp.linearize()
        for k in range(self.qp.count):
            held = (k >= self.at.rows or k < self.at.m and self.at.linear[k]) and min(
                -self.qp.low[k], self.qp.high[k]) <= self.reach * self.qp.scale(k)
            self.qp.low[k] = 0 if held else -INFINITY
            self.qp.high[k] = 0 if held else INFINITY
        for j in range(self.at.n):
            self.h[j] = pseudorandom(j, self.count) / self.at.lengths[j]
        if not (self.qp.solve(self.h, AUXILIARY) and self.at.scaled_norm(self.qp.d) > LINE_STEP):
            return False
        cdef double t = step / self.at.scaled_norm(self.qp.d)
        for j in range(self.at.n):
            self.h[j] = (self.at.x[j] + t * self.qp.d[j]) - self.at.x[j]
        self._begin_line(f, True)
        return True

    cdef void retrace(self, const double[::1] s) noexcept nogil:
        """Begins a diagnosis of the constraints, without f. The samples lie along the last step s,
        from the iterate back to the previous iterate."""
        cdef Py_ssize_t j
        for j in range(self.at.n):
            self.h[j] = -s[j] / (LINE_POINTS - 1.0)
        self._begin_line(0, False)
        self.diagnosis.shortest = 1

    cdef void _begin_line(self, double f, bint centred) noexcept nogil:
        cdef Py_ssize_t i
        cdef double epsilon = max(self.conditions.epsilon, CLEAR_SNR * DBL_EPSILON)
        self.table[0] = f
        copy(self.at.m, address(self.at.user_c), &self.table[1])
        begin_diagnosis(&self.diagnosis, &self.table[0], 1 + self.at.m, &self.table[0], centred)
        for i in range(self.at.m):
            self._finding(1 + i).rounding = epsilon * self.at.magnitude(i)

    cdef inline Finding* _finding(self, Py_ssize_t i) noexcept nogil:
        """The results for function i, where function 0 is f and function 1 + k is constraint k."""
        return findings(&self.diagnosis, &self.table[0]) + i

    cdef void move(self, double distance) noexcept nogil:
        self.reach -= distance
        self.f_has_kink &= self.reach > 0

    cdef bint place(self, double[::1] x) noexcept nogil:
        return place_diagnosis(&self.diagnosis, self.at.n, &self.at.x[0], &self.h[0], &self.at.box,
                               &x[0])

    cdef void tell(self, const double[::1] values) noexcept nogil:
        cdef Py_ssize_t i
        cdef bint kinks = False
        tell_diagnosis(&self.diagnosis, &self.table[0], &values[0])
        if self.diagnosis.lines == 1 and self.diagnosis.line.told == 0:
            for i in range(1 + self.at.m):
                self.readings[i] = read_line(&self.diagnosis.line, 1 + self.at.m, &self.table[0], i)
                kinks |= self._finding(i).kink
            if self.kinks_only and not kinks:
                self.diagnosis.stage = DIAGNOSED

    cdef bint conclude(self) noexcept nogil:
        """Records the noise and kinks found. Returns whether any constraint's type has changed."""
        cdef Py_ssize_t i
        cdef bint changed = False
        cdef unsigned char kind
        if self.diagnosis.line.centred and self._finding(0).spacing:
            self.f_has_kink = self._finding(0).kink
            self.f_had_kink |= self.f_has_kink
            self.conditions.noise = self.conditions.unit * self._noise(self._finding(0))
            self.conditions.noise_f = self.at.f
        for i in range(self.at.m):
            kind = self.at.kind[i]
            if kind in (SMOOTH, KINKED) and self._finding(1 + i).spacing:
                self._classify(i)
                changed |= self.at.kind[i] != kind
        return changed

    cdef void _classify(self, Py_ssize_t i) noexcept nogil:
        cdef const Finding* found = self._finding(1 + i)
        cdef const Reading* seen = &self.readings[1 + i]
        cdef double jump = seen.after - seen.before, error = SYMMETRY_TOL * fabs(jump)
        cdef bint centred = self.diagnosis.line.centred
        # The line may pass just beside a kink, such as the kink of the 2-norm at 0. The samples
        # then show a sharp but smooth bend, which the test of `largest_second` detects.
        cdef bint corner = found.kink or seen.largest_second > KINK_RATIO * max(
            seen.small_second, found.rounding, found.noise)
        if corner and seen.largest_second > MIN_SLOPE_JUMP * fabs(seen.slope):
            if centred and fabs(seen.after + seen.before) < error and (
                    self.folds.recognize(i, ABS, copysign(1, jump), seen.apex, error)):
                return
            if not centred or self.at.user_slack(i) <= MAX_KINK_SLACK * seen.largest_second:
                self.at.kind[i] = KINKED
        elif centred and self.at.kind[i] == SMOOTH and not self._recognize_square(i, seen):
            self.conditions.feasibility.noise[i] = NOISE_BOUND * self._noise(found) if (
                found.noise <= SYMMETRY_TOL * fabs(seen.slope)) else 0

    cdef inline double _noise(self, const Finding* found) noexcept nogil:
        return 0 if found.kink or found.open and self.kinks_only else found.noise

    cdef bint _recognize_square(self, Py_ssize_t i, const Reading* seen) noexcept nogil:
        """Tests whether constraint i is the square of a smooth function. If so, records that form
        and returns True. The samples must form a parabola whose vertex lies among them. The value
        at the vertex must be at the constraint's limit."""
        cdef double third = seen.largest_second - seen.small_second
        cdef double rounding = MIN_ROUNDINGS * DBL_EPSILON * (self.at.magnitude(i)
                                                              + seen.largest_second)
        cdef double vertex = self.at.user_c[i] - seen.slope * (seen.slope / seen.second) / 2
        if third < SYMMETRY_TOL * fabs(seen.second) and fabs(seen.slope) <= 3 * fabs(seen.second):
            return self.folds.recognize(i, SQUARE, copysign(1, seen.second), vertex,
                                        5 * third + rounding)
        return False
