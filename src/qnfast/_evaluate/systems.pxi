# Finite differences for the Jacobian J of equations or constraints, whose values are v. Each v[i]
# may have its own units. So the steps are chosen from the variables' magnitudes, not from
# measurements of v.
#
# A first "pass" measures all of J. Its steps may be too short for some entries. Up to two further
# passes measure those entries again, with longer steps.
# Uses: differences, functions
cimport cython
from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, NAN, fabs, isfinite, pow

from qnfast._kernels.vectors cimport Workspace
from qnfast._numerics.precision cimport MIN_ROUNDINGS, epsilon_of
from qnfast._numerics.scales cimport Scales, size_of, small_step
from qnfast._protocol.request cimport Request
from qnfast._verify.steps cimport STEPS_PER_SIZE, Column, best_step, guess_column

# A variable whose magnitude is below SMALL_FRACTION may be near 0 only by chance. Its step is then
# too short. So the small entries in its column of J are measured again, as if its magnitude were 1.
# An entry is small if |J[i, j]| * magnitude <= SMALL_FRACTION * terms[i]. Here terms[i] is
# |v[i]| + sum_j |J[i, j] * x[j]|.
cdef const double SMALL_FRACTION = 1e-2

# Which entries of J a pass measures.
cdef enum Pass:
    ALL_ENTRIES
    SMALL_ENTRIES  # the small entries of variables near 0, as defined above; for constraints only
    LOST_ROWS  # the rows i in which no step changed v[i] by much more than its rounding error


@cython.final
cdef class SystemDifferences(Differences):
    cdef Pass purpose
    # For each i, the magnitude of the terms that make up v[i]: |v[i]| + sum_j |J[i, j] * x[j]|.
    cdef double[::1] terms
    cdef double[::1] largest_change  # for each i, the largest change that a step has made in v[i]

    cdef int allocate(self, Workspace workspace) except -1:
        self.terms, self.largest_change = workspace.vector(self.m), workspace.vector(self.m)
        return 0

    cdef void prepare(self, Part* part) noexcept nogil:
        cdef Py_ssize_t i
        self.purpose = ALL_ENTRIES
        self.points = 2 if self.function.source == CENTRAL or (
            part.request.differences.accurate) else 1
        self.observes_digits = part.index != 0
        for i in range(self.m):
            self.terms[i], self.largest_change[i] = fabs(part.values[i]), 0

    cdef double first_step(self, const Request* request, Py_ssize_t j) noexcept nogil:
        cdef const Scales* scales = &request.scales
        cdef double size = size_of(scales, request.x, j)
        cdef double span = scales.typical[j] if scales.given else size
        cdef double least = 16 * DBL_EPSILON
        # Only a constrained solver provides `spans`, the variables' length scales. If its objective
        # works in single precision, the constraints may round x to single precision too.
        if scales.spans:
            span, least = scales.spans[j], MIN_ROUNDINGS * epsilon_of(request.digits)
        cdef double precision = pow(request.differences.step, self.points + 1)
        guess_column(&self.columns[j], (precision if precision else self.epsilon) * size, span)
        cdef double h = min(best_step(&self.columns[j], self.points),
                            small_step(scales, request.x, j, INFINITY))
        return self.final_step(request, j, max(h, least * fabs(request.x[j])))

    cdef void take_column(self, Part* part, Py_ssize_t j) noexcept nogil:
        cdef Column* column = &self.columns[j]
        cdef Py_ssize_t k
        cdef double a, b, u, w
        cdef bint finite_a = True, finite_b = True
        a, b = self.steps(part.request, j)
        for k in range(self.column_start(j), self.column_end(j)):
            u, w = self.changes(part, self.row_of(k))
            finite_a &= isfinite(u)
            finite_b &= isfinite(w)
        if self.purpose != ALL_ENTRIES:
            if finite_a and finite_b:
                self._replace_entries(part, j, a, b)
            column.step = 0
        elif finite_a and finite_b:
            self._write_column(part, j, a, b)
        else:
            self.fill_column(part, j, NAN)
            self.retreat(column, a, b, finite_a, finite_b)

    cdef void _write_column(self, Part* part, Py_ssize_t j, double a, double b) noexcept nogil:
        cdef const Scales* scales = &part.request.scales
        cdef Py_ssize_t i, k
        cdef double u, w, slope, change, x = self.origin(part.request, j)
        cdef bint resolved = False
        for k in range(self.column_start(j), self.column_end(j)):
            i = self.row_of(k)
            u, w = self.changes(part, i)
            slope = self.entry(part, j, k)[0] = self.quotient(a, b, u, w)
            change = max(fabs(u), fabs(w))
            self.terms[i] += fabs(slope * x)
            self.largest_change[i] = max(self.largest_change[i], change)
            resolved |= change > MIN_ROUNDINGS * DBL_EPSILON * fabs(part.values[i])
        self.columns[j].last = fabs(a)
        # A system of equations depends on every variable. So a step that has no effect is too
        # short, and is lengthened. A constraint (`part.index` > 0) might not depend on x[j] at all,
        # so its step is not lengthened.
        if resolved or part.index or self.function.absolute is not None or not self.lengthen(
                part.request, j, scales.largest != NULL and not scales.largest[j]):
            self.columns[j].step = 0

    cdef Py_ssize_t go_on(self, Part* part) except -1 nogil:
        cdef Py_ssize_t count = Differences.go_on(self, part)
        if count or self.function.absolute is not None or not self._begin_pass(part):
            return count
        self.rounds = MAX_ROUNDS - 1  # allow this pass only one set of evaluations, with no retry
        return self.plan(part)

    cdef bint _begin_pass(self, Part* part) noexcept nogil:
        """Starts the next pass that has entries of J to measure again. Returns False if no such
        pass is left."""
        cdef Request* request = part.request
        cdef Py_ssize_t i, j
        cdef bint lost = False, reopened = False
        cdef double size
        if self.purpose == ALL_ENTRIES and part.index:
            self.purpose = SMALL_ENTRIES
            for j in range(self.n):
                size = size_of(&request.scales, request.x, j)
                reopened |= self._reopen(
                    part, j, self.first_step(request, j) / size if size < SMALL_FRACTION else 0)
        if reopened or self.purpose == LOST_ROWS:
            return reopened
        self.purpose = LOST_ROWS
        for i in range(self.m):
            lost |= self._is_lost(part, i)
        if lost:
            for j in range(self.n):
                size = size_of(&request.scales, request.x, j)
                reopened |= self._reopen(part, j,
                                         (max(size, 1) if part.index else size) / STEPS_PER_SIZE)
        return reopened

    cdef inline bint _is_lost(self, Part* part, Py_ssize_t i) noexcept nogil:
        return self.largest_change[i] < MIN_ROUNDINGS * DBL_EPSILON * fabs(part.values[i])

    cdef inline bint _is_wanted(self, Part* part, Py_ssize_t j, Py_ssize_t k) noexcept nogil:
        """Whether the current pass should measure entry k of column j again."""
        if self.purpose == LOST_ROWS:
            return self._is_lost(part, self.row_of(k))
        cdef double size = size_of(&part.request.scales, part.request.x, j)
        return fabs(self.entry(part, j, k)[0]) * size <= SMALL_FRACTION * self.terms[self.row_of(k)]

    cdef bint _reopen(self, Part* part, Py_ssize_t j, double step) noexcept nogil:
        """If the current pass should measure an entry of column j again, sets the column's step to
        `step`. Otherwise sets that step to 0. Returns whether the column will be measured."""
        cdef Py_ssize_t k
        self.columns[j].step, self.columns[j].side = 0, 0
        if step:
            for k in range(self.column_start(j), self.column_end(j)):
                if self._is_wanted(part, j, k):
                    self.columns[j].step = step
                    return True
        return False

    cdef void _replace_entries(self, Part* part, Py_ssize_t j, double a, double b) noexcept nogil:
        cdef Py_ssize_t k
        cdef double u, w
        for k in range(self.column_start(j), self.column_end(j)):
            if self._is_wanted(part, j, k):
                u, w = self.changes(part, self.row_of(k))
                self.entry(part, j, k)[0] = self.quotient(a, b, u, w)
