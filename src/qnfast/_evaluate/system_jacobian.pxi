# The columns of a system, whose rows may be in any units. So the driver's scales stand in for a
# measurement, and single entries may need a longer step than the rest of their column.
from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, fabs, pow

from qnfast._numerics.precision cimport RESOLVED, epsilon_of
from qnfast._numerics.scales cimport Scales, size_of, small_step
from qnfast._protocol.request cimport Request
from qnfast._verify.steps cimport STEPS_PER_SIZE, best_step, guess_column

# A variable below SMALL may stand for 0. Its entries that make up less than SMALL of their row
# have too few digits, and are measured again as if its size were 1.
cdef const double SMALL = 1e-2


cdef double system_step(Rounds* now, const Request* request, Py_ssize_t j) noexcept nogil:
    cdef const Scales* scales = &request.scales
    cdef double size = size_of(scales, request.x, j)
    cdef double span = scales.typical[j] if scales.given else size
    if scales.spans:
        span = scales.spans[j]
    cdef double precision = pow(request.differences.step, now.points + 1) or now.shape.epsilon
    guess_column(&now.columns[j], precision * size, span)
    # A constraint may round x as the objective does.
    cdef double grain = RESOLVED * epsilon_of(request.digits) if scales.spans else 16 * DBL_EPSILON
    cdef double longest = small_step(scales, request.x, j, INFINITY)
    return max(min(best_step(&now.columns[j], now.points), longest), grain * fabs(request.x[j]))


cdef inline bint needs_longer_step(Differences self, Part* part, Py_ssize_t i, Py_ssize_t j,
                                   double entry) noexcept nogil:
    if self.now.purpose == LOST_ROWS:
        return self.now.change[i] < RESOLVED * DBL_EPSILON * fabs(part.values[i])
    return fabs(entry) * size_of(&part.request.scales, part.request.x, j) <= (
        SMALL * self.now.terms[i])


cdef bint reopen_columns(Differences self, Part* part) noexcept nogil:
    """Opens the columns that have such entries, for the next purpose that there is."""
    cdef Rounds* now = self.now
    cdef Request* request = part.request
    cdef Py_ssize_t i, j
    cdef bint lost = False, reopened = False
    cdef double size
    if self.absolute:
        return False
    if now.purpose == ALL_ENTRIES and part.index:
        now.purpose = SMALL_ENTRIES
        for j in range(self.n):
            size = size_of(&request.scales, request.x, j)
            reopened |= open_column(self, part, j,
                                    self._first_step(request, j, 0) / size if size < SMALL else 0)
    if reopened or now.purpose == LOST_ROWS:
        return reopened
    now.purpose = LOST_ROWS
    for i in range(self.m):
        lost |= needs_longer_step(self, part, i, 0, 0)
    for j in range(self.n if lost else 0):
        size = size_of(&request.scales, request.x, j)
        reopened |= open_column(self, part, j,
                                (max(size, 1) if part.index else size) / STEPS_PER_SIZE)
    return reopened


cdef bint open_column(Differences self, Part* part, Py_ssize_t j, double step) noexcept nogil:
    cdef Py_ssize_t k
    self.now.columns[j].step, self.now.columns[j].side = 0, 0
    for k in range(self._first_entry(j), self._end(j) if step else 0):
        if needs_longer_step(self, part, self._row(k), j, self._entry(part, j, k)[0]):
            self.now.columns[j].step = step
            return True
    return False
