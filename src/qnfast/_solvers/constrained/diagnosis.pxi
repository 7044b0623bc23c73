# Puts f and the rows to _verify/diagnosis.pxd, along a line that keeps to the bounds and the linear
# rows, but crosses the others. A row's kink or double root may prove to be a fold.
cimport cython
from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, copysign, fabs

from qnfast._kernels.layout cimport Layout, take, take_doubles
from qnfast._kernels.loops cimport copy
from qnfast._numerics.noise cimport LINE_POINTS, Reading, read_line
from qnfast._numerics.precision cimport RESOLVED
from qnfast._numerics.random cimport pseudorandom
from qnfast._verify.diagnosis cimport (
    DIAGNOSED, DIAGNOSIS_ROWS, KINK_RATIO, Diagnosis, Finding, begin_diagnosis, findings, line_step,
    place_diagnosis, tell_diagnosis,
)
from qnfast._verify.second_order cimport CLEAR

cdef double LINE_STEP = line_step()  # in spans
cdef const double SYMMETRIC = 0.05  # the slopes on the two sides of a fold cancel to this share
cdef const double NEAR_KINK = 1e3  # steps of the line: a kink so near a limit is in the way
cdef const double KINK_SHARE = 3e-3  # of a row's slope: a smaller jump in it needs no cuts
cdef const double NOISE_BOUND = 4  # times the standard deviation

cdef struct InquiryState:
    Diagnosis diagnosis
    int count  # of the lines in this run
    double range  # in spans: how far the iterate may still move before the last one is stale
    bint kink, had_kink  # in f: at the last line, and at any
    bint for_kinks  # only, so that a line without any is the last


@cython.final
cdef class Inquiry:
    cdef InquiryState* now
    cdef Iterate at
    cdef Subproblem qp
    cdef Conditions conditions
    cdef Folds folds
    cdef double* work  # for the user's f and c
    cdef Reading* first  # what the first line has shown of each
    cdef double* h

    def __init__(self, Conditions conditions not None, Folds folds not None):
        self.at, self.qp = conditions.at, conditions.qp
        self.conditions, self.folds = conditions, folds

    cdef void lay_out(self, Layout* layout) noexcept nogil:
        self.now = <InquiryState*>take(layout, sizeof(InquiryState))
        self.work = take_doubles(layout, DIAGNOSIS_ROWS * (1 + self.at.m))
        self.first = <Reading*>take(layout, (1 + self.at.m) * sizeof(Reading))
        self.h = take_doubles(layout, self.at.n)

    cdef bint begin(self, double f, double step, bint for_kinks) except -1 nogil:
        """It spoils H. False if there is no room for a line."""
        cdef Py_ssize_t j, k
        cdef double unit
        cdef bint held
        self.now.count, self.now.range = self.now.count + 1, 3 * step
        self.now.for_kinks = for_kinks
        self.qp.reset(self.at.spans)
        self.qp.pose()
        for k in range(self.at.rows + self.at.n):
            held = (k >= self.at.rows or k < self.at.m and self.at.linear[k]) and min(
                -self.qp.low[k], self.qp.high[k]) <= 3 * step * self.qp.spanned(k)
            self.qp.low[k], self.qp.high[k] = 0 if held else -INFINITY, 0 if held else INFINITY
        for j in range(self.at.n):
            self.h[j] = pseudorandom(j, self.now.count) / self.at.spans[j]
        if not (self.qp.solve(self.h, ASIDE) and self.at.span(self.qp.d) > LINE_STEP):
            return False
        unit = step / self.at.span(self.qp.d)
        for j in range(self.at.n):
            self.h[j] = (self.at.x[j] + unit * self.qp.d[j]) - self.at.x[j]
        self._begin(f, True)
        return True

    cdef void _begin(self, double f, bint centred) noexcept nogil:
        cdef Py_ssize_t i
        self.work[0] = f
        copy(self.at.m, self.conditions.feasibility.c, self.work + 1)
        begin_diagnosis(&self.now.diagnosis, self.work, 1 + self.at.m, self.work, centred)
        cdef Finding* found = findings(&self.now.diagnosis, self.work)
        for i in range(self.at.m):
            found[1 + i].rounding = max(self.conditions.now.epsilon,
                                        CLEAR * DBL_EPSILON) * level_of(self.at, i)

    cdef void move(self, double span) noexcept nogil:
        """Follows the iterate's step."""
        self.now.range -= span
        self.now.kink &= self.now.range > 0

    cdef void begin_along(self, const double* s) noexcept nogil:
        """A line back along the step that has led to the iterate, for kinks in the rows alone."""
        cdef Py_ssize_t j
        for j in range(self.at.n):
            self.h[j] = -s[j] / (LINE_POINTS - 1.0)
        self._begin(0, False)
        self.now.diagnosis.shortest = 1

    cdef bint place(self, double* x) noexcept nogil:
        return place_diagnosis(&self.now.diagnosis, self.at.n, self.at.x, self.h, &self.at.box, x)

    cdef void tell(self, const double* values) noexcept nogil:
        cdef Diagnosis* diagnosis = &self.now.diagnosis
        cdef Py_ssize_t i
        cdef bint kinks = False
        tell_diagnosis(diagnosis, self.work, values)
        if diagnosis.lines == 1 and diagnosis.line.told == 0:
            for i in range(diagnosis.m):
                self.first[i] = read_line(&diagnosis.line, diagnosis.m, self.work, i)
                kinks |= findings(diagnosis, self.work)[i].kink
            if self.now.for_kinks and not kinks:
                diagnosis.stage = DIAGNOSED

    cdef bint conclude(self) noexcept nogil:
        """Takes in the findings. Returns whether a row is of another kind now."""
        cdef const Finding* found = findings(&self.now.diagnosis, self.work)
        cdef Py_ssize_t i
        cdef bint changed = False
        cdef unsigned char kind
        if self.now.diagnosis.line.centred and found[0].spacing:
            self.now.kink, self.conditions.now.noisy_f = found[0].kink, self.at.now.f
            self.now.had_kink |= self.now.kink
            self.conditions.now.noise = self.conditions.now.unit * self._noise(&found[0])
        for i in range(self.at.m):
            kind = self.at.kind[i]
            if (kind == SMOOTH or kind == KINKED) and found[1 + i].spacing:
                self._read_row(i, &found[1 + i], &self.first[1 + i])
                changed |= self.at.kind[i] != kind
        return changed

    cdef void _read_row(self, Py_ssize_t i, const Finding* found,
                        const Reading* seen) noexcept nogil:
        cdef double centre = self.conditions.feasibility.c[i], jump = seen.after - seen.before
        cdef double slack = min(centre - self.at.given_low[i], self.at.given_high[i] - centre)
        cdef double rounding = RESOLVED * DBL_EPSILON * (level_of(self.at, i) + seen.largest_second)
        cdef bint centred = self.now.diagnosis.line.centred
        # Beside the tip of a cone the corner is rounded, which only a shorter line shows.
        cdef bint corner = found.kink or seen.largest_second > KINK_RATIO * max(
            seen.small_second, found.rounding, found.noise)
        if corner and seen.largest_second > KINK_SHARE * fabs(seen.slope):
            if centred and fabs(seen.after + seen.before) < SYMMETRIC * fabs(jump) and (
                    self.folds.fold(i, ABS, copysign(1, jump), seen.apex, SYMMETRIC * fabs(jump))):
                return
            if not centred or slack <= NEAR_KINK * seen.largest_second:
                self.at.kind[i] = KINKED
        elif centred and self.at.kind[i] == SMOOTH and not self._fold_square(i, seen, rounding):
            self.conditions.feasibility.noise[i] = NOISE_BOUND * self._noise(found) if (
                found.noise <= SYMMETRIC * fabs(seen.slope)) else 0

    cdef inline double _noise(self, const Finding* found) noexcept nogil:
        return 0 if found.kink or found.open and self.now.for_kinks else found.noise

    cdef bint _fold_square(self, Py_ssize_t i, const Reading* seen, double rounding) noexcept nogil:
        """If the values lie on a parabola whose vertex is on the line, and at the row's limit."""
        cdef double third = seen.largest_second - seen.small_second
        cdef double vertex = self.conditions.feasibility.c[i] - seen.slope * (
            seen.slope / seen.second) / 2
        return third < SYMMETRIC * fabs(seen.second) and fabs(seen.slope) <= 3 * fabs(
            seen.second) and self.folds.fold(i, SQUARE, copysign(1, seen.second), vertex,
                                             5 * third + rounding)
