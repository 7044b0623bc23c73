# Solves the dense quadratic program (QP) by Goldfarb and Idnani's dual active-set method. The q
# constraints in the working set are called members. The method starts from the previous QP's
# working set. It adds violated constraints one at a time, and drops any member whose multiplier
# reaches 0.
#
# Constraint k is low[k] <= a'd <= high[k], where a is its normal and d is the step. Its multiplier
# is u[k]. An elastic constraint may be violated at a cost of cap[k] per unit, so |u[k]| <= cap[k].
# A hard constraint must be met, and has an infinite cap[k].
#
# The inverse Hessian is H = Z'Z. The columns of N are the members' normals. R is the triangular
# matrix with Z N = [R; 0].
# Uses: basis, hessian, iterate, matrix, subproblem
cimport cython
from libc.math cimport INFINITY, fabs, isfinite

from qnfast._kernels.loops cimport add, copy, fill, inner, length
from qnfast._kernels.views cimport address, assign, axpy, dot, set_all, two_norm

# A violation counts as rounding error if it is below this fraction of sum |a[j]| * size[j], where
# size[j] is the typical magnitude of x[j].
cdef const double QP_ROUNDING = 1e-15
# A normal counts as linearly dependent if less than this fraction of its length lies outside the
# span of the members' normals. The value is a few thousand rounding errors. For normals from finite
# differences, DIFFERENCE_ERROR is used instead.
cdef const double DEPENDENCE_TOL = 1e-12
# The relative violation allowed in a constraint whose normal is linearly dependent on the members'
# normals. The value is a tenth of FEASIBILITY_TOL.
cdef const double CONFLICT_TOL = 1e-10
# If d shrinks to this fraction of its largest norm, d is recomputed to remove rounding error.
cdef const double MAX_SHRINKAGE = 1e-4
# R is rebuilt if a member's residual |a'd - limit| is too large for the length of d. The test is
# |a'd - limit| > MAX_DRIFT * (sum |a[j]| * size[j]) * (max |d[j]| / size[j]).
cdef const double MAX_DRIFT = 1e-8
# With fewer variables than this, `_add_bounds_first` saves no time.
cdef const Py_ssize_t MIN_N_BOUNDS_FIRST = 32
# The solve fails after this many iterations per constraint. Only cycling could need more.
cdef const int ROUNDS_PER_CONSTRAINT = 10


@cython.final
cdef class ActiveSet(Subproblem):
    cdef Basis basis
    # Z' maps `z` to the step d, and `correction_z` to the second-order correction of d.
    cdef double[::1] z, correction_z
    cdef double[::1] Zg
    cdef double[::1] roots  # the last `reset` set H to diag(roots)^2
    cdef Py_ssize_t[::1] members  # the working set, in the order of R's columns
    # The constraints that `_refactor` has dropped and must add again. Constraint k is stored as k
    # if it was at its lower limit, and as ~k if it was at its upper limit.
    cdef Py_ssize_t[::1] waiting
    # redundant[k] is set if meeting the members also meets constraint k, to within rounding error.
    cdef unsigned char[::1] redundant
    # Work space. The names on one line share one vector, since they are never needed together.
    # `Za` is Z * a; `member_u` holds the members' multipliers; `Zy` is Z * y, for the BFGS update.
    cdef double[::1] Za, member_u, Zy
    # `du` is the rate of change of the members' multipliers; `gaps` holds each member's residual,
    # limit - a'd; `step_z` is the vector that Z' maps to the step `s`.
    cdef double[::1] du, gaps, step_z
    # `g` is the gradient, including elastic penalties; `s` is the step of a BFGS update.
    cdef double[::1] g, s
    # checkpoint.pxi saves the scalars below as one block of memory.
    cdef bint fresh  # no QP has been solved, and H has not changed, since the last reset
    cdef bint drifted  # R has lost accuracy, and is to be rebuilt

    def __init__(self, Iterate at not None):
        Subproblem.__init__(self, at)
        space = at.workspace
        self.basis = Basis(at.n, space)
        self.z, self.correction_z = space.vector(at.n), space.vector(at.n)
        self.Zg, self.roots = space.vector(at.n), space.vector(at.n)
        self.members, self.waiting = space.indices(at.n), space.indices(at.n)
        self.redundant = space.flags(self.count)
        self.Za = self.member_u = self.Zy = space.vector(at.n)
        self.du = self.gaps = self.step_z = space.vector(at.n)
        self.g = self.s = space.vector(at.n)

    cdef int reset(self, const double[::1] roots) except -1 nogil:
        cdef Py_ssize_t i
        for i in range(self.basis.q):
            self.side[self.members[i]] = 0
        assign(self.roots, roots)
        self.basis.reset(roots)
        self.drifted, self.fresh, self.guessed = False, True, True
        return 0

    cdef bint solve(self, const double[::1] g, Start start) except -1 nogil:
        cdef Py_ssize_t k, q, n = self.at.n
        cdef int direction, side
        # `longest` is the largest norm of d since `_minimize` last ran. It is 0 until a violated
        # constraint is found.
        cdef double longest = 0
        self._refactor(start == COLD)
        self._minimize(g)
        if self.fresh and start != COLD and n >= MIN_N_BOUNDS_FIRST:
            self._add_bounds_first()
            self._minimize(g)
        self.fresh = False
        while self._clip_multipliers(True):
            self._minimize(g)
        for _ in range(ROUNDS_PER_CONSTRAINT * self.count):
            k = self._most_violated(&direction, &side)
            if k >= 0:
                longest = max(longest, self.at.relative_norm(self.d), QP_ROUNDING)
                if not self._enter(k, direction, side):
                    return False
            elif not longest:
                q = self.basis.q
                self.curvature = dot(self.z, self.z)
                self.tangential = inner(n - q, address(self.z) + q, address(self.z) + q)
                return isfinite(self.at.relative_norm(self.d))
            if k < 0 or self.at.relative_norm(self.d) < MAX_SHRINKAGE * longest:
                self._minimize(g)
                self._clip_multipliers(False)
                longest = 0
        return False

    cdef bint correct(self) except -1 nogil:
        cdef Py_ssize_t i, q = self.basis.q
        set_all(self.correction_z, 0)
        for i in range(q):
            if self.members[i] < self.at.rows:
                self.correction_z[i] = self.changes[self.members[i]]
        self.basis.solve_transposed(self.correction_z)
        set_all(self.correction, 0)
        self.basis.expand(1, self.correction_z, 0, q, self.correction)
        return 0 < length(q, NULL, &self.correction_z[0]) <= two_norm(self.z)

    cdef bint learn(self, double t, double t2, const double[::1] y, bint moved) except -1 nogil:
        set_all(self.step_z, 0)
        axpy(t, self.z, self.step_z)
        if t2:
            axpy(t2, self.correction_z, self.step_z)
        self.basis.transform(&y[0], self.Zy)
        set_all(self.s, 0)
        self.basis.expand(1, self.step_z, 0, self.at.n, self.s)
        self.fresh = False
        return damped_bfgs(self.basis, self.step_z, self.Zy, self.s, t if moved else 0,
                           &self.guessed)

    cdef int rescale(self, const double[::1] factors) except -1 nogil:
        cdef Py_ssize_t i, j
        for i in range(self.at.n):
            for j in range(self.at.n):
                self.basis.Z[i, j] *= factors[j]
        self.drifted, self.fresh = True, False
        return 0

    cdef void diagonal(self, double[::1] out) noexcept nogil:
        cdef Py_ssize_t i, j
        set_all(out, 0)
        for i in range(self.at.n):
            for j in range(self.at.n):
                out[j] += self.basis.Z[i, j] * self.basis.Z[i, j]

    cdef double norm(self, Row a) noexcept nogil:
        self.basis.transform(a.values, self.Za)
        return two_norm(self.Za)

    cdef void fit_multipliers(self) noexcept nogil:
        cdef Py_ssize_t i, k
        assign(self.member_u, self.Zg)
        self.basis.solve(self.member_u)
        set_all(self.at.u, 0)
        for i in range(self.basis.q):
            k = self.members[i]
            if k < self.at.rows and self._u_limit(k, self.side[k], self.member_u[i]):
                self.at.u[k] = self.member_u[i]

    cdef inline double _u_limit(self, Py_ssize_t k, int side, double direction) noexcept nogil:
        """The largest value allowed for u[k] if `direction` > 0, and otherwise the smallest."""
        if direction * side > 0 or self.low[k] == self.high[k]:
            return self.cap[k] if direction > 0 else -self.cap[k]
        return 0

    cdef void _transform(self, Py_ssize_t k) noexcept nogil:
        """Sets Za = Z a, where a is the normal of constraint k."""
        cdef Py_ssize_t i
        if k < self.at.rows:
            self.basis.transform(self.at.A.row(k).values, self.Za)
        else:
            for i in range(self.at.n):
                self.Za[i] = self.basis.Z[i, k - self.at.rows]

    cdef double _independent_norm(self, Py_ssize_t k) noexcept nogil:
        """Sets Za = Z a for constraint k's normal a. Returns the norm of Za[q:], or 0 if a is
        linearly dependent on the members' normals."""
        self._transform(k)
        cdef double norm = length(self.at.n - self.basis.q, NULL, address(self.Za) + self.basis.q)
        cdef double tol = DIFFERENCE_ERROR if self.at.differenced else DEPENDENCE_TOL
        return norm if norm > two_norm(self.Za) * tol else 0

    cdef void _add(self, Py_ssize_t k, int side) noexcept nogil:
        """Adds constraint k to the working set. Za must hold Z times its normal."""
        self.members[self.basis.q], self.side[k], self.at.changed[k] = k, side, False
        self.basis.append(self.Za)

    cdef void _drop(self, Py_ssize_t position) noexcept nogil:
        cdef Py_ssize_t i
        self.side[self.members[position]] = 0
        for i in range(position, self.basis.q - 1):
            self.members[i] = self.members[i + 1]
        self.basis.drop(position)

    cdef void _refactor(self, bint cold) noexcept nogil:
        """Updates Z and R for the members whose normals have changed. Also adds the hard equality
        constraints to the working set. If `cold` is true, the working set is emptied first."""
        cdef Py_ssize_t i, k, count = 0
        cdef bint leaves
        for i in range(self.basis.q - 1, -1, -1):
            k = self.members[i]
            leaves = cold or not self.cap[k] or not isfinite(self.limit(k, self.side[k]))
            if leaves or self.drifted or self.at.changed[k]:
                if not leaves and self.low[k] != self.high[k]:
                    self.waiting[count] = k if self.side[k] > 0 else ~k
                    count += 1
                self._drop(i)
        self.drifted = False
        for k in range(self.count - 1, -1, -1):
            self.u[k] = 0
            self.redundant[k] = False
            if (self.low[k] == self.high[k] and self.cap[k] == INFINITY and not self.side[k]
                    and self._independent_norm(k)):
                self._add(k, 1)
        for i in range(count - 1, -1, -1):
            k = max(self.waiting[i], ~self.waiting[i])
            if self._independent_norm(k):
                self._add(k, 1 if self.waiting[i] >= 0 else -1)

    cdef int _add_bounds_first(self) except -1 nogil:
        """Rebuilds the working set, starting with the bounds that d violates. The bounds go first
        because adding one costs only O(n) while Z is diagonal."""
        cdef Py_ssize_t j, k
        self.reset(self.roots)
        for j in range(self.at.n):
            k = self.at.rows + j
            if not self.low[k] <= self.d[j] <= self.high[k]:
                self._transform(k)
                self._add(k, 1 if self.d[j] < self.low[k] else -1)
        self._refactor(False)
        return 0

    cdef void _minimize(self, const double[::1] g) noexcept nogil:
        """Sets d to the QP's minimizer on the working set, and u to the multipliers there."""
        cdef Py_ssize_t i, k, n = self.at.n, q = self.basis.q
        assign(self.g, g)
        for k in range(self.at.rows):
            if self.u[k] and not self.side[k]:
                add_row(self.at.A.row(k), -self.u[k], self.g)
        self.basis.transform(&self.g[0], self.Zg)
        fill(q, 0, &self.z[0])
        set_all(self.d, 0)
        for i in range(q, n):
            self.z[i] = -self.Zg[i]
        self.basis.expand(1, self.z, q, n, self.d)
        self._meet_members()
        # Iterative refinement, so that linear constraints hold to rounding error.
        cdef double missed = self._meet_members()
        self.drifted |= missed > MAX_DRIFT * self.at.relative_norm(self.d)
        for i in range(q):
            self.member_u[i] = self.Zg[i] + self.z[i]
        self.basis.solve(self.member_u)
        for i in range(q):
            k = self.members[i]
            self.u[k] = self.member_u[i]
            if k >= self.at.rows:
                self.d[k - self.at.rows] = self.limit(k, self.side[k])

    cdef double _meet_members(self) noexcept nogil:
        """Corrects d and z so that each member holds as an equality. Returns the largest relative
        residual before the correction, or 0 if no correction was needed."""
        cdef Py_ssize_t i, k, q = self.basis.q
        cdef double largest = 0
        for i in range(q):
            k = self.members[i]
            self.gaps[i] = self.limit(k, self.side[k]) - self.apply(k, self.d)
            largest = max(largest, fabs(self.gaps[i]) / self.size(k))
        # Skipping a negligible correction leaves z[:q] at 0. The BFGS update is then cheaper, since
        # it does not change R.
        if largest <= QP_ROUNDING:
            return 0
        self.basis.solve_transposed(self.gaps)
        self.basis.expand(1, self.gaps, 0, q, self.d)
        add(q, 1, &self.gaps[0], &self.z[0])
        return largest

    cdef bint _clip_multipliers(self, bint drops) noexcept nogil:
        """Clips each member's multiplier to its allowed range. If `drops` is true, a member whose
        multiplier was out of range is dropped, and that multiplier is set to 0. Returns whether any
        member was dropped."""
        cdef Py_ssize_t i, k, q = self.basis.q
        cdef double u
        for i in range(q - 1, -1, -1):
            k = self.members[i]
            u = self.u[k]
            self.u[k] = min(max(u, self._u_limit(k, self.side[k], -1)),
                            self._u_limit(k, self.side[k], 1))
            if drops and self.u[k] != u:
                self._drop(i)
                self.u[k] = 0
        return self.basis.q < q

    cdef Py_ssize_t _most_violated(self, int* direction, int* side) noexcept nogil:
        """Returns the index k of the most violated constraint, or -1 if none is violated.

        `side` is set to 1 for the constraint's lower limit, and to -1 for its upper limit.
        `direction` is set to the sign of the change that the multiplier u[k] needs. A strictly
        satisfied constraint counts as violated if u[k] is nonzero, since u[k] must return to 0."""
        cdef Py_ssize_t k, chosen = -1
        cdef double value, gap, largest = QP_ROUNDING * (1 + self.at.relative_norm(self.d))
        cdef int k_side, k_direction
        for k in range(self.count):
            if self.side[k] or self.redundant[k] or not self.cap[k]:
                continue
            value = self.apply(k, self.d)
            k_side = 1 if self.u[k] > 0 or (self.u[k] == 0 and value < self.low[k]) else -1
            k_direction = -k_side if self.u[k] else k_side
            gap = (self.limit(k, k_side) - value) * k_direction
            if gap > largest * self.size(k):
                largest, chosen = gap / self.size(k), k
                direction[0], side[0] = k_direction, k_side
        return chosen

    cdef bint _is_redundant(self, Py_ssize_t k, double gap) noexcept nogil:
        """Whether errors in the normals can explain `gap`, the violation of constraint k. The
        normal of constraint k must be linearly dependent on the members' normals."""
        cdef double scale = self.at.violation_scale(k) if k < self.at.rows else self.size(k)
        cdef double error = DIFFERENCE_ERROR if self.at.differenced else CONFLICT_TOL
        return gap <= CONFLICT_TOL * scale + error * self.size(k) * self.at.relative_norm(self.d)

    cdef bint _enter(self, Py_ssize_t k, int direction, int side) noexcept nogil:
        """Changes the multiplier u[k] until constraint k is met, or until u[k] reaches the end of
        its allowed range. Any member whose multiplier would leave its own range is dropped on the
        way. Returns False if the QP is infeasible."""
        cdef Py_ssize_t i, member, leaving, q
        cdef double norm, gap, t, t_met, t_capped, t_blocked, floor, start = self.u[k]
        while True:
            q = self.basis.q
            gap = max(direction * (self.limit(k, side) - self.apply(k, self.d)), 0)
            norm = self._independent_norm(k)
            if not norm and self.u[k] == start and self._is_redundant(k, gap):
                self.redundant[k] = True
                return True
            t_met = gap / norm / norm if norm else INFINITY
            t_capped = direction * (self._u_limit(k, side, direction) - self.u[k])
            t, leaving = min(t_met, t_capped), -1
            copy(q, &self.Za[0], &self.du[0])
            floor = DEPENDENCE_TOL * length(q, NULL, &self.du[0])
            self.basis.solve(self.du)
            for i in range(q):
                member = self.members[i]
                self.du[i] *= -direction
                if fabs(self.du[i] * self.basis.R[i, i]) > floor:
                    t_blocked = (self._u_limit(member, self.side[member], self.du[i])
                                 - self.u[member]) / self.du[i]
                    if t_blocked < t:
                        t, leaving = max(t_blocked, 0), i
            if not t < INFINITY:
                return False
            for i in range(q):
                self.u[self.members[i]] += t * self.du[i]
            self.u[k] += direction * t
            if norm:
                self.basis.expand(direction * t, self.Za, q, self.at.n, self.d)
            if leaving < 0:
                break
            member = self.members[leaving]
            self.u[member] = self._u_limit(member, self.side[member], self.du[leaving])
            self._drop(leaving)
        if t_met <= t_capped:
            self._add(k, side)
        else:
            self.u[k] = self._u_limit(k, side, direction)
        return True
