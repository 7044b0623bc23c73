# The scalars of a symmetric update, and the vector that stands for y in it.
#
#     s = x+ - x      y = g+ - g      u = H y      mu = (s'Bs)(y'Hy) / (s'y)^2
#     H+ = c (H - uu'/y'u + phi (y'u) vv') + ss'/s'y,      v = s/s'y - u/y'u
#
# Each member of the family is a rule for phi and c. theta is phi's counterpart on the B side.
cimport cython
from libc.math cimport NAN
from libc.string cimport memset

from qnfast._kernels.matrices cimport Operator
from qnfast._kernels.terms cimport Terms
from qnfast._kernels.vectors cimport qn_kernels, qn_pair

cdef struct Step:
    double sy
    double yHy  # filled in by the form
    double sBs  # NaN when the step did not follow -Hg and the form does not hold B
    bint initial  # H is still a guess, to be scaled by this step
    long long nit
    bint measured  # a difference of gradients, not a step: every rule takes plain BFGS for it
    double abs_sy  # the sum of |s[i] y[i]|, or 0 if the pair is not to teach a diagonal
    bint easing  # the curvature fell markedly along the step
    double stretch  # y is this times the change in g, and d is still -H times the old g; else 0

# What a rule remembers of a run.
cdef struct Tally:
    double trend  # running mean of log2 of the factor on H that steps have called for
    double drift  # running share of the steps along which the curvature has changed
    double coupling  # running mean of the share of a pair that no diagonal explains
    double blocked  # running mean of the share of g'Hg that needs held variables to move
    double recalled  # running share of the directions that the older half of the pairs has changed
    bint learning  # the latest pairs have shown that the diagonal can improve
    bint had_matrix  # the limited form's pairs have turned into one
    long long nsafeguard

cdef enum Side:
    H_SIDE  # terms on p = s and q = Hy
    B_SIDE  # terms on p = y and q = Bs


@cython.final
cdef class Rule:
    cdef Py_ssize_t n
    cdef int kind
    cdef double parameter
    cdef object callback  # gives the parameter at each step, unless None
    cdef Operator weight  # of a Greenstadt update outside the family, else None
    cdef bint grows  # scale H up while steps show it too small
    cdef public bint eager  # and mend that by SR1, unless the curvature is easing
    cdef bint guarded  # take BFGS where the rule would lose definiteness
    cdef bint is_bfgs  # and guarded, so that its terms have a closed form
    cdef bint needs_curvature  # skip the update unless s'y > 0
    cdef Tally tally

    # Takes a step into the running means. `sy` is the product of s with the cubic's secant vector.
    cdef inline void observe(self, const qn_pair* pair, double sy) noexcept nogil
    # Whether a diagonal explains little of the recent pairs.
    cdef inline bint is_coupled(self) noexcept nogil
    # Whether, besides, the Hessian changes faster than BFGS can follow.
    cdef inline bint drifts(self) noexcept nogil
    # Whether bounds have lately stopped variables that the steps rely on.
    cdef inline bint is_blocked(self) noexcept nogil
    # The factor on H before the update.
    cdef inline double prescale(self, const Step* step) noexcept nogil
    # Fills `terms`. Returns 1 if the step shows that H is no longer definite.
    cdef inline int choose(self, const Step* step, Side side, Terms* terms) except -1 nogil
    # For a weighted rule: turns u into r = s - c u, sets m = weight y, and gives terms on r, m.
    cdef void weigh(self, const Step* step, Py_ssize_t size, const double* s, const double* y,
                    double* u, double* m, Terms* terms) noexcept nogil

    cdef int _choose_any(self, const Step* step, Side side, Terms* terms) except -1 nogil
    cdef double _ask(self, long long nit, double sy, double yHy, double sBs) except? -1 with gil
    cdef double _phi(self, int kind, double parameter, double sy, double yHy, double sBs,
                     double* scale) noexcept nogil


cdef inline Step step_of(double sy, bint initial, long long nit, bint measured) noexcept nogil:
    """A pair of which only s'y is known."""
    cdef Step step
    memset(&step, 0, sizeof(Step))
    step.sy, step.sBs, step.initial, step.nit, step.measured = sy, NAN, initial, nit, measured
    return step


cdef inline double recent_weight() noexcept nogil:
    """Of the newest step, in a running mean that spans about as many as there are pairs."""
    return 0.1


cdef inline double explained_share(double sy, double abs_sy) noexcept nogil:
    """A diagonal Hessian makes every s[i] y[i] positive. The more they cancel in s'y, the less a
    diagonal can explain of the pair."""
    cdef double tolerated = 1.5  # as on a grid, where a diagonal still helps
    cdef double share = min(tolerated * sy / abs_sy, 1) if abs_sy else 0
    return share * share * share


cdef inline bint conjugate(Step* step, double a, double b, double last_sy) noexcept nogil:
    """Whether to replace s and y by s - a s0 and y - b y0, where s0 and y0 are the last pair,
    a = s'y0 / s0'y0 and b = y's0 / s0'y0. If so, it makes `step` that of the new pair.

    On a quadratic a = b, and the new pair is as true as the old. Being conjugate to the last, it
    leaves that one's secant equation intact. So unit steps do what exact searches would, and a few
    pairs end as soon as conjugate gradients do. These are Vlcek and Luksan's vector corrections
    for conjugacy."""
    cdef double sy = step.sy - a * b * last_sy, sBs = step.sBs - a * a * last_sy
    cdef double cancelled = 1e-4, asymmetry = 1e-3  # from 1e-4 to 1e-2 it makes no difference
    if not (sy > cancelled * step.sy and (a - b) * (a - b) * last_sy < asymmetry * sy):
        return False
    step.sy, step.sBs, step.stretch = sy, sBs if sBs > 0 else NAN, 0
    return True


# Replaces y by the vector that `kind` names, and returns its product with s. `decrease` is
# f - f+, `noise` its error, and g the new gradient.
cdef double secant_vector(int kind, const qn_kernels* kernels, Py_ssize_t size, const double* s,
                          double* y, const double* g, const qn_pair* pair, double decrease,
                          double noise) noexcept nogil

# Whether the secant vector of that kind is a multiple of the change in g.
cdef bint keeps_direction(int kind) noexcept nogil
