# Rules for the scalars of an update, and for the secant vector. See rules.pxd for notation.
cimport cython
from libc.math cimport NAN, fabs, isinf, isnan, pow, sqrt

from qnfast._kernels.bits cimport rough_exp2, rough_log2
from qnfast._kernels.matrices cimport Operator
from qnfast._kernels.terms cimport Terms, append_term, family_terms, split
from qnfast._kernels.vectors cimport qn_kernels, qn_pair, simd

cdef enum:
    FLETCHER, BROYDEN, SHANNO, GOLDFARB, CONVEX, SWITCH, SR1, SSBFGS, SSBROYDEN, WEIGHTED

cdef enum:
    GRADIENT_CHANGE, COOPE_PRICE, CONIC, CUBIC

KINDS = {
    "fletcher": FLETCHER, "broyden": BROYDEN, "shanno": SHANNO, "goldfarb": GOLDFARB,
    "convex": CONVEX, "switch": SWITCH, "sr1": SR1, "ssbfgs": SSBFGS, "ssbroyden": SSBROYDEN,
    "weighted": WEIGHTED,
}
SECANTS = {
    "gradient": GRADIENT_CHANGE, "coope-price": COOPE_PRICE, "conic": CONIC, "cubic": CUBIC,
}

# BFGS mends an H that is too large in a step or two, and one that is too small only slowly.
# So H is scaled up, and never down, by the geometric mean of the two self-scaling factors
# s'y / y'Hy and s'Bs / s'y (Oren and Spedicato, "Optimal conditioning of self-scaling variable
# metric algorithms"). In a curved valley that factor swings about 1, and following each swing
# inflates H, so it is averaged over a few steps. On CUTEst this needs as few evaluations as
# rescaling H0 at each step, with one triangle instead of two, and it works in every form.
cdef extern from "simd.h":  # lanes.h has the values, since the lanes use them too
    const double TREND_WEIGHT "QN_TREND_WEIGHT"  # of the newest factor
    const double MOST_LOG_FACTOR "QN_MOST_LOG_FACTOR"
    const double MOST_GROWTH "QN_MOST_GROWTH"
# Growth suits a curvature that falls, as on the way to a singular minimum. Where it is steady, H is
# too small in some directions only, and growth spoils the others. So the eager rule then takes SR1,
# which adds just what is missing, as far as LARGEST_PHI: SR1's phi has a pole where H is right. It
# also starts with HEADROOM, since the first step shows mostly the max_curvature directions. Against
# growth alone, that saves 6% of the evaluations on CUTEst, a fifth on trigonometric problems, and
# a third on likelihood fits. From 4 to 10, and from 3 to 6, they do much the same.
cdef extern from "simd.h":
    const double LARGEST_PHI "QN_LARGEST_PHI"
    const double HEADROOM "QN_HEADROOM"
# Self-scaling wins by far where the Hessian keeps changing, as in a neural network, and spoils what
# H has learned where it does not. The cubic's factor t on y tells them apart, since it is 1 on a
# quadratic. BFGS renews H in about n steps, so a step drifts too fast for it if n |1 - t| > 1. The
# median of n |1 - t| is 2 to 500 on networks, and under 0.5 on trigonometric problems.
cdef const double MEAN_WEIGHT = 0.03  # of the newest step: easy runs end before the means rise
cdef const double LEAST_DRIFT = 0.65
cdef const int DRIFTS_FROM = 50  # with fewer variables, H is renewed as fast as the means
cdef const double MOST_SCALE = 100
# Along a chain, as Rosenbrock's, the curvature changes in a few variables at a time, and scaling
# all of H costs two thirds more evaluations. Its coupling stays below this, and a network's above.
cdef const double LEAST_COUPLING = 0.8
# A determinant that shrinks by more than this against DFP's counts as singular.
cdef const double MIN_DETERMINANT = 1e-8
# The other secant vectors rest on f - f+. So y is kept as it is if -s'g < MIN_DECREASE_SNR times
# the noise of f, or if max |s| < MIN_SECANT_STEP max |x|, where rounding x swamps the correction.
cdef const double MIN_DECREASE_SNR = 1e3
cdef const double MIN_SECANT_STEP = 1e-6
# The cubic's factor on y. Wider limits cost up to 13% more evaluations on CUTEst.
cdef extern from "simd.h":
    const double LEAST_FACTOR "QN_LEAST_FACTOR"
    const double MOST_FACTOR "QN_MOST_FACTOR"


@cython.final
cdef class Rule:
    def __init__(self, Py_ssize_t n, str kind, parameter=0.0, bint grows=False,
                 bint guarded=True):
        self.n, self.kind = n, KINDS[kind]
        if self.kind == WEIGHTED:
            self.weight = Operator(n, parameter)
        elif callable(parameter):
            self.callback = parameter
        else:
            self.parameter = parameter
        self.grows, self.guarded = grows, guarded
        self.is_bfgs = guarded and self.kind == FLETCHER and self.parameter == 1
        self.needs_curvature = guarded or self.kind != SR1

    cdef double _ask(self, long long nit, double sy, double yHy, double sBs) except? -1 with gil:
        return self.callback(nit, sy, yHy, sBs)

    cdef inline void observe(self, const qn_pair* pair, double sy) noexcept nogil:
        if not (self.eager and self.n >= DRIFTS_FROM and pair.sy > 0):
            return
        cdef double drift = self.n * fabs(pair.sy - sy) > pair.sy
        cdef double coupling = 1 - explained_share(pair.sy, pair.abs_sy)
        self.tally.drift += MEAN_WEIGHT * (drift - self.tally.drift)
        self.tally.coupling += MEAN_WEIGHT * (coupling - self.tally.coupling)

    cdef inline bint is_coupled(self) noexcept nogil:
        return self.tally.coupling > LEAST_COUPLING

    cdef inline bint drifts(self) noexcept nogil:
        return self.is_coupled() and self.tally.drift > LEAST_DRIFT

    cdef inline bint is_blocked(self) noexcept nogil:
        return self.tally.blocked > 0.002  # up to 0.1 it makes no difference to the evaluations

    cdef inline double prescale(self, const Step* step) noexcept nogil:
        cdef double ratio = step.sy / step.yHy, square
        if not 0 < ratio < 1e300:
            return 1
        if step.initial:
            # The full ratio would make SR1's denominator zero; half keeps it positive.
            return ratio if step.measured else ratio * (
                0.5 if self.kind == SR1 else HEADROOM if self.eager else 1)
        if step.measured or not self.grows:
            return 1
        square = step.sBs / step.yHy if step.sBs > 0 else ratio * ratio
        square = min(max(rough_log2(square), -2 * MOST_LOG_FACTOR), 2 * MOST_LOG_FACTOR)
        self.tally.trend += TREND_WEIGHT * (square / 2 - self.tally.trend)
        if self.eager and not step.easing:
            return 1
        return min(rough_exp2(max(self.tally.trend, 0)), MOST_GROWTH)

    cdef double _phi(self, int kind, double parameter, double sy, double yHy, double sBs,
                     double* scale) noexcept nogil:
        cdef double b = sBs / sy, a = max(b * (yHy / sy) - 1, 0) if not isnan(b) else NAN
        cdef double rho, theta, sigma, e, r
        if kind == FLETCHER:
            return parameter
        if kind == BROYDEN:
            return parameter * sy
        if kind == SHANNO:
            return 1 if isinf(parameter) else 1 / (1 - yHy / ((1 - parameter) * sy))
        if kind == GOLDFARB:
            return 1 - parameter - parameter * sy / yHy
        if kind == SWITCH:
            return sy >= yHy * (1 - 1e-14)  # a tie, as after scaling, must not hang on rounding
        if kind == SR1:
            return sy / (sy - yHy)
        if kind == CONVEX:
            if parameter == 0 or parameter == 1:
                return 1 - parameter
            return (1 - parameter) / (1 + parameter * a)
        # Al-Baali's self-scaling updates. Without s'Bs they are BFGS.
        if not b > 0:
            return 1
        r = min(1, 1 / b)
        if kind == SSBFGS or self.n == 1 or a < 1e-8:
            scale[0] = 1 / r
            return 1
        rho = min(1, 1 / (b * (1 + sqrt(a / (1 + a)))))
        theta = min(max((1 - b) / b, (rho - 1) / a), 1 / rho)
        sigma = 1 + a * theta
        e = pow(sigma, 1.0 / (1 - self.n))
        scale[0] = 1 / (min(r * e, sigma) if theta <= 0 else r * min(e, 1 / theta))
        return (1 - theta) / sigma

    cdef inline int choose(self, const Step* step, Side side, Terms* terms) except -1 nogil:
        cdef double scale, yHy, phi
        if not (self.is_bfgs and side == H_SIDE and step.sy > 0):
            return self._choose_any(step, side, terms)
        scale = self.prescale(step)
        if self.drifts() and step.sBs > 0 and not (step.measured or step.initial):
            scale = 1
            phi = self._phi(SSBROYDEN, 0, step.sy, step.yHy, step.sBs, &scale)
            family_terms(terms, min(scale, MOST_SCALE), max(phi, 0), step.sy, step.yHy)
            return not 0 < step.yHy < 1e308
        yHy = scale * step.yHy
        phi = min(step.sy / max(step.sy - yHy, 0), LARGEST_PHI)
        phi = phi if self.eager & (scale == 1) & (step.sy > yHy) & (
            not (step.measured | step.initial)) else 1
        family_terms(terms, scale, phi, step.sy, step.yHy)
        return not 0 < yHy < 1e308

    cdef int _choose_any(self, const Step* step, Side side, Terms* terms) except -1 nogil:
        cdef double first = self.prescale(step), second = 1, parameter = self.parameter
        cdef double sy = step.sy, yHy = step.yHy * first, sBs, excess, phi, theta, weight, unit
        cdef bint rank_one = self.kind == SR1 and not step.measured
        terms.count, terms.determinant = 0, NAN
        if self.guarded and not 0 < yHy < 1e308:
            return 1
        if self.eager and first == 1 and sy > yHy and not (step.measured or step.initial):
            parameter = min(sy / (sy - yHy), LARGEST_PHI)
        elif step.measured and side == H_SIDE and sy > 0:
            family_terms(terms, first, 1, sy, step.yHy)
            return 0
        sBs = step.sBs / first
        excess = (sBs / sy) * (yHy / sy) - 1
        if self.callback is not None and not step.measured:
            parameter = self._ask(step.nit, sy, yHy, sBs)
        phi = 1 if step.measured else self._phi(self.kind, parameter, sy, yHy, sBs, &second)
        if self.guarded and not (
            0 <= phi < 1 / MIN_DETERMINANT
            or (-1 / MIN_DETERMINANT < phi < 0 and 1 + phi * excess > MIN_DETERMINANT)
        ):
            phi, second, rank_one = 1, 1, False
            self.tally.nsafeguard += 1
        if side == H_SIDE:
            terms.scale, unit = first * second, step.yHy
            weight = terms.scale * unit
        else:
            terms.scale, unit = 1 / (first * second), step.sBs
            weight = terms.scale * unit
            theta = (1 - phi) / (1 + phi * excess) if phi != 1 else 0
            terms.determinant = sy / weight * (1 + theta * excess if theta else 1)
            phi = theta
        if not rank_one:
            split(terms, sy + phi * weight, -phi * weight, (phi - 1) * weight, sy, unit)
        elif fabs(sy - weight) > 1e-13 * max(fabs(sy), fabs(weight)):
            append_term(terms, 1 / (sy - weight), 1, -terms.scale)
        return 0

    cdef void weigh(self, const Step* step, Py_ssize_t size, const double* s, const double* y,
                    double* u, double* m, Terms* terms) noexcept nogil:
        cdef double ym, yr
        terms.count, terms.scale, terms.determinant = 0, self.prescale(step), NAN
        simd.axpby(size, 1, s, -terms.scale, u, u)
        self.weight.apply(y, m)
        ym, yr = simd.dot(size, y, m), simd.dot(size, y, u)
        cdef double unit = simd.largest(size, u) * ym / simd.largest(size, m)
        if unit > 0:  # r / unit and m / ym have the same size
            split(terms, 0, unit, -yr, unit, ym)


cdef double secant_vector(int kind, const qn_kernels* kernels, Py_ssize_t size, const double* s,
                          double* y, const double* g, const qn_pair* pair, double decrease,
                          double noise) noexcept nogil:
    cdef double sy = pair.sy, sg = pair.sg, factor, root, beta
    if (kind == GRADIENT_CHANGE or -sg < MIN_DECREASE_SNR * noise
            or pair.s_max < MIN_SECANT_STEP * pair.x_max):
        return sy
    if kind == CUBIC:
        # Matches the curvature, at the new point, of the cubic through both points (Biggs,
        # "Minimization algorithms making use of non-quadratic properties of the objective
        # function").
        if not sy > 0:
            return sy
        factor = min(max(4 + 6 * (decrease + sg) / sy, LEAST_FACTOR), MOST_FACTOR)
        kernels.axpby(size, factor, y, 0, NULL, y)
        return factor * sy
    if kind == COOPE_PRICE:
        factor = -2 * (decrease + sg)
        if not factor > 0:
            return sy
        kernels.axpby(size, 1, y, (factor - sy) / kernels.dot(size, s, s), s, y)
        return factor
    root = (decrease / sg) * (decrease / sg) - (sg + sy) / sg  # (rho / s'g)^2
    if not (root > 0 and decrease > 0):
        return sy
    root = sqrt(root)
    beta = root - decrease / sg
    kernels.axpby(size, beta * beta * beta, y, beta - beta * beta * beta, g, y)
    return kernels.dot(size, s, y)


cdef bint keeps_direction(int kind) noexcept nogil:
    return kind == GRADIENT_CHANGE or kind == CUBIC
