# Whether the derivatives agree with the values. Wrong ones can lead to a point that meets the
# conditions by their account alone.
#
# A step whose change in the Lagrangian is not what its slopes predict raises a doubt. Before the
# run ends, the diagnosis is made along that step. So it costs nothing while they behave.
cimport cython
from libc.float cimport DBL_EPSILON
from libc.math cimport fabs

from qnfast._kernels.layout cimport Layout, take, take_doubles
from qnfast._kernels.loops cimport add, copy, inner
from qnfast._numerics.noise cimport LINE_POINTS
from qnfast._verify.diagnosis cimport (
    DIAGNOSED, DIAGNOSIS_ROWS, Diagnosis, Finding, allowance, begin_diagnosis, findings, is_wrong,
    line_step, place_diagnosis, tell_diagnosis,
)

# Steps, as shares of the spans.
cdef const double SHORTEST_COMPARED = 1e-6  # a shorter one shows mostly noise
cdef const double SHORT = 1e-2  # over less, the third derivative explains ever less of a mismatch

cdef struct Doubt:
    bint raised
    bint firm  # it comes from a short step, so a later one does not lift it
    bint checking
    Diagnosis diagnosis
    double[DIAGNOSIS_ROWS] work


@cython.final
cdef class Consistency:
    cdef Iterate at
    cdef Doubt* now
    cdef double* end  # of the step in doubt: the one that is not the iterate
    cdef double* h  # of the check

    def __init__(self, Iterate at not None):
        self.at = at

    cdef void lay_out(self, Layout* layout) noexcept nogil:
        self.now = <Doubt*>take(layout, sizeof(Doubt))
        self.end, self.h = take_doubles(layout, self.at.n), take_doubles(layout, self.at.n)

    cdef void clear(self) noexcept nogil:
        self.now.raised = self.now.firm = self.now.checking = False

    cdef double change(self, double f, const double* c, const double* u) noexcept nogil:
        """In the Lagrangian from the iterate to a point, but for rows that are not curved."""
        cdef double total = f - self.at.now.f
        cdef Py_ssize_t i
        for i in range(self.at.m):
            total -= u[i] * (c[i] - self.at.c[i]) if is_curved(self.at, i) else 0
        return total

    cdef void observe(self, double change, const double* r, const double* y, const double* s,
                      const double* end) noexcept nogil:
        """Compares the change over the step s with r's + y's / 2. r is the Lagrangian's gradient at
        the iterate, and y its change."""
        cdef double slope = inner(self.at.n, r, s), second = inner(self.at.n, y, s) / 2
        cdef double length = self.at.span(s)
        if length < SHORTEST_COMPARED:
            return
        if fabs(change - slope - second) > min(length / SHORT, 1) * fabs(second) + allowance(
                fabs(slope), 5 * DBL_EPSILON * fabs(self.at.now.f)):
            self.now.raised, self.now.firm = True, length < SHORT
            copy(self.at.n, end, self.end)
        elif not self.now.firm:
            self.now.raised = False

    cdef void doubt(self, const double* d) noexcept nogil:
        """Of a step from the iterate along which no search found the predicted decrease."""
        copy(self.at.n, self.at.x, self.end)
        add(self.at.n, 1, d, self.end)
        self.now.raised = self.at.span(d) >= SHORTEST_COMPARED

    cdef bint place(self, double* x) noexcept nogil:
        """Writes the check's next point. False if there is none."""
        cdef Py_ssize_t j
        cdef double share, zero = 0
        if self.now.raised and not self.now.checking:
            for j in range(self.at.n):
                self.h[j] = self.end[j] - self.at.x[j]
            share = min(line_step() / self.at.span(self.h), 1.0 / LINE_POINTS)
            for j in range(self.at.n):
                self.h[j] = (self.at.x[j] + share * self.h[j]) - self.at.x[j]
            begin_diagnosis(&self.now.diagnosis, self.now.work, 1, &zero, False)
            self.now.checking = True
        return self.now.raised and place_diagnosis(&self.now.diagnosis, self.at.n, self.at.x,
                                                   self.h, &self.at.box, x)

    cdef bint tell(self, double change, const double* r, Conditions conditions) noexcept nogil:
        """Takes the change to that point, and r again. True if the derivatives are wrong."""
        cdef Diagnosis* diagnosis = &self.now.diagnosis
        cdef Finding* found = findings(diagnosis, self.now.work)
        cdef double terms = 0, level = fabs(self.at.now.f)
        cdef Py_ssize_t j
        for j in range(self.at.n):
            terms += conditions.terms_of_r[j] * fabs(self.h[j])
            level += conditions.terms_of_r[j] * variable_size(self.at, j)
        found.rounding = DBL_EPSILON * level + conditions.rounding()
        tell_diagnosis(diagnosis, self.now.work, &change)
        if diagnosis.stage == DIAGNOSED or diagnosis.lines == 0 and diagnosis.line.told == 2:
            self.now.raised = is_wrong(found, inner(self.at.n, r, self.h), terms)
        return self.now.raised and diagnosis.stage == DIAGNOSED
