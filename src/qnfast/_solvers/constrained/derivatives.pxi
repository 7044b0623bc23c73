# Checks that the user's derivatives agree with the function values. Wrong derivatives can lead to a
# point that only seems to meet the first-order conditions.
#
# A step s is suspect if the Lagrangian's change over s differs from what the gradients predict. If
# a step is still suspect when the run ends, the functions are sampled at points along that step.
# Steps are measured in length scales: the distances over which the functions change shape.
# Uses: conditions, iterate
cimport cython
from libc.float cimport DBL_EPSILON
from libc.math cimport fabs

from qnfast._kernels.views cimport assign, axpy, dot
from qnfast._numerics.noise cimport LINE_POINTS
from qnfast._numerics.scales cimport size_of
from qnfast._verify.diagnosis cimport (
    DIAGNOSED, DIAGNOSIS_ROWS, Diagnosis, Finding, allowance, begin_diagnosis, findings, is_wrong,
    place_diagnosis, tell_diagnosis,
)

cdef const double MIN_TESTED_STEP = 1e-6  # shorter steps are not tested, since noise dominates them
# Third derivatives cause an error in the Lagrangian's predicted change. On a step of at least this
# length, an error of |s'y| / 2 is allowed, where y is the change in the Lagrangian's gradient. On a
# shorter step, the allowed error shrinks in proportion to the length.
cdef const double QUADRATIC_RANGE = 1e-2


@cython.final
cdef class DerivativeCheck:
    cdef Iterate at
    cdef Conditions conditions
    cdef double[::1] far_end  # the suspect step runs between the iterate and this point
    cdef double[::1] h, table  # `h` is the step between sample points; `table` stores the samples
    # checkpoint.pxi saves the scalars below as one block of memory.
    cdef Diagnosis diagnosis
    cdef bint suspect
    # The suspect step was too short for third derivatives to be a likely cause. It stays suspect
    # even if later steps pass the test.
    cdef bint firm
    cdef bint begun

    def __init__(self, Conditions conditions not None):
        self.at, self.conditions = conditions.at, conditions
        space = self.at.workspace
        self.far_end, self.h = space.vector(self.at.n), space.vector(self.at.n)
        self.table = space.vector(DIAGNOSIS_ROWS)

    cdef void clear(self) noexcept nogil:
        self.suspect = self.firm = self.begun = False

    cdef inline void observe(self, double change, const double[::1] r, const double[::1] y,
                             const double[::1] s, const double[::1] far_end) noexcept nogil:
        """Marks the step s as suspect if `change` is far from its prediction, dot(r + y / 2, s).
        `change` is the Lagrangian's change over s. The Lagrangian's gradient is r before the step,
        and r + y after the step."""
        cdef double slope = dot(r, s), second = dot(y, s) / 2, length = self.at.scaled_norm(s)
        if length < MIN_TESTED_STEP:
            return
        if fabs(change - slope - second) > min(length / QUADRATIC_RANGE, 1) * fabs(second) + (
                allowance(fabs(slope), 5 * DBL_EPSILON * fabs(self.at.f))):
            self.suspect, self.firm = True, length < QUADRATIC_RANGE
            assign(self.far_end, far_end)
        elif not self.firm:
            self.suspect = False

    cdef void suspect_step(self, const double[::1] d) noexcept nogil:
        """Marks the step d from the iterate as suspect, after a line search along it has failed."""
        assign(self.far_end, self.at.x)
        axpy(1, d, self.far_end)
        self.suspect = self.at.scaled_norm(d) >= MIN_TESTED_STEP

    cdef bint place(self, double[::1] x) noexcept nogil:
        """Writes the next sample point to x. Returns False if no more points are needed."""
        cdef Py_ssize_t j
        cdef double fraction, zero = 0
        if not self.suspect:
            return False
        if not self.begun:
            assign(self.h, self.far_end)
            axpy(-1, self.at.x, self.h)
            fraction = min(LINE_STEP / self.at.scaled_norm(self.h), 1.0 / LINE_POINTS)
            for j in range(self.at.n):
                self.h[j] = (self.at.x[j] + fraction * self.h[j]) - self.at.x[j]
            begin_diagnosis(&self.diagnosis, &self.table[0], 1, &zero, False)
            self.begun = True
        return place_diagnosis(&self.diagnosis, self.at.n, &self.at.x[0], &self.h[0], &self.at.box,
                               &x[0])

    cdef bint tell(self, double change, const double[::1] r) noexcept nogil:
        """Records a sample, and returns whether the derivatives have proved wrong. `change` is the
        Lagrangian's change from the iterate to the sample point. `r` is the Lagrangian's gradient
        at the iterate."""
        cdef Diagnosis* diagnosis = &self.diagnosis
        cdef Finding* found = findings(diagnosis, &self.table[0])
        cdef double terms = 0, magnitude = fabs(self.at.f)
        cdef Py_ssize_t j
        for j in range(self.at.n):
            terms += self.conditions.r_terms[j] * fabs(self.h[j])
            magnitude += self.conditions.r_terms[j] * size_of(&self.at.scales, &self.at.x[0], j)
        found.rounding = DBL_EPSILON * magnitude + self.conditions.rounding()
        tell_diagnosis(diagnosis, &self.table[0], &change)
        if diagnosis.stage == DIAGNOSED or diagnosis.lines == 0 and diagnosis.line.told == 2:
            self.suspect = is_wrong(found, dot(r, self.h), terms)
        return self.suspect and diagnosis.stage == DIAGNOSED
