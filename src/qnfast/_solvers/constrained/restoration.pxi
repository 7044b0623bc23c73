# Feasibility restoration. If the iterates get no nearer to feasibility, the solver minimizes
#
#     v(x) = the sum of (weights[i] * the violation of constraint i)^2 / 2
#
# in place of f. A constraint with a weight of 0 is still enforced as a constraint. Each restoration
# is called a "round". A round may minimize v from several starting points. Each of these
# minimizations is an "attempt".
#
# The weights normally cancel the constraints' units. Before a problem is declared infeasible, a
# "final attempt" uses equal weights. The point reported then has the least violation in the user's
# own units.
# Uses: iterate
cimport cython
from libc.math cimport INFINITY, fabs

from qnfast._kernels.views cimport assign
from qnfast._numerics.scales cimport one_if_zero

# The first round ends once v falls to this fraction of its starting value, since minimizing f may
# succeed from there. The constant has a second use, in `min_gain`: a step counts as progress only
# if it reduces v by this fraction of v.
cdef const double RESTORATION_FRACTION = 1e-2
# v is at a minimum if its predicted decrease is below this fraction of v. The final attempt has the
# tighter tolerance, since only its result is reported to the user.
cdef const double ATTEMPT_TOL = 1e-7
cdef const double FINAL_ATTEMPT_TOL = 1e-11


@cython.final
cdef class Restoration:
    cdef Iterate at
    cdef double[::1] weights
    cdef double[::1] lowest_x  # the point of lowest v at which an attempt of this round has ended
    cdef double[::1] feasible_x  # the feasible iterate with the lowest f
    # checkpoint.pxi saves the scalars below as one block of memory.
    cdef bint active
    cdef bint final  # this is the final attempt, which has equal weights
    cdef bint without_f  # x violates a keep_feasible constraint, so f must not be called
    # Whether linear constraints stay enforced, with a weight of 0. False once they have conflicted.
    cdef bint keeps_linear
    # `rounds` counts the rounds begun in this run; `attempts` counts this round's failed attempts.
    cdef int rounds, attempts
    cdef double first_v, lowest_v  # `first_v` is v at this round's start; `lowest_v` is v(lowest_x)
    cdef double feasible_f  # f at feasible_x; inf until an iterate has been feasible

    def __init__(self, Iterate at not None):
        self.at, self.weights = at, at.workspace.vector(at.m)
        self.lowest_x, self.feasible_x = at.workspace.vector(at.n), at.workspace.vector(at.n)

    cdef void clear(self) noexcept nogil:
        self.active = self.without_f = False
        self.keeps_linear = True
        self.rounds = 0
        self.feasible_f = INFINITY

    cdef void note_feasible(self) noexcept nogil:
        if self.at.f < self.feasible_f:
            self.feasible_f = self.at.f
            assign(self.feasible_x, self.at.x)

    cdef void begin(self) noexcept nogil:
        cdef Py_ssize_t i
        cdef double scale
        for i in range(self.at.m):
            scale = self.at.row_sizes[i] + self.at.violation(i)
            if scale == 0:
                scale = one_if_zero(fabs(self.at.c[i]))
            self.weights[i] = 0 if self.keeps_linear and self.at.linear[i] else 1 / scale
        self.active, self.final = True, False
        self.rounds, self.attempts = self.rounds + 1, 0
        self.first_v, self.lowest_v = self.value(self.at.c), INFINITY

    cdef bint has_done_enough(self) noexcept nogil:
        return self.rounds == 1 and not self.attempts and (
            self.at.f < RESTORATION_FRACTION * self.first_v)

    cdef bint is_minimum(self, double decrease) noexcept nogil:
        return decrease <= (FINAL_ATTEMPT_TOL if self.final else ATTEMPT_TOL) * self.at.f

    cdef double min_gain(self) noexcept nogil:
        """The least decrease of v that counts as progress. Returns 0 outside a restoration."""
        cdef double fraction = 1e-4 if self.final else RESTORATION_FRACTION
        return fraction * self.at.f if self.active else 0

    cdef void note_attempt(self) noexcept nogil:
        self.attempts += 1
        if not self.value(self.at.c) >= self.lowest_v:
            self.lowest_v = self.value(self.at.c)
            assign(self.lowest_x, self.at.x)

    cdef void equalize_weights(self, double max_violation) noexcept nogil:
        """Sets every nonzero weight to 1 / max_violation, a value that keeps v from overflowing."""
        cdef Py_ssize_t i
        self.final = True
        for i in range(self.at.m):
            if self.weights[i]:
                self.weights[i] = 1 / one_if_zero(max_violation)

    cdef double value(self, const double[::1] c) noexcept nogil:
        cdef double total = 0, term
        cdef Py_ssize_t i
        for i in range(self.at.m):
            term = self.weights[i] * self.at.violation_of(i, c[i])
            total += term * term
        return total / 2

    cdef double slope(self, Py_ssize_t i, double c) noexcept nogil:
        """The derivative of v with respect to c, the value of constraint i."""
        return self.weights[i] * (self.weights[i] * excess(c, self.at.low[i], self.at.high[i]))
