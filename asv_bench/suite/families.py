"""Small problems as people write them, each with a known least f, and each for any seed.

The answers come from closed forms and from Lawson and Hanson's reduction of a QP to nnls. All
functions take complex arguments, so that a complex step gives their exact derivatives.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import linalg, optimize, special


@dataclass
class Case:
    f: Any
    x0: Any
    least: float
    eq: list = field(default_factory=list)
    ineq: list = field(default_factory=list)
    lower: Any = -np.inf
    upper: Any = np.inf
    share: float = 1e-6  # of |least|, by which f may miss it
    gap: float = 0  # or by so much

    def is_right(self, f):
        return abs(f - self.least) <= max(self.share * abs(self.least), self.gap)

    def solve(self, minimize, exact=False, decades=0, seed=0, offset=0, **keywords):
        """In units of f, x and each constraint that vary by so many decades, with x moved by
        `offset` of its units. Returns the result, and f in the case's own units."""
        rng, n = np.random.default_rng(seed), len(self.x0)
        units, weights = (10 ** (decades * rng.uniform(-1, 1, size)) for size in (n, 9))

        def disguised(function, weight):
            def fun(x):
                return weight * np.asarray(function(x / units - offset))

            def jac(x):
                return np.transpose([fun(x + 1e-30j * step).imag for step in np.diag(units)]) / (
                    1e-30 * units
                )

            return {"fun": fun} | ({"jac": jac} if exact else {})

        rows = [("eq", c) for c in self.eq] + [("ineq", c) for c in self.ineq]
        with np.errstate(all="ignore"):
            result = minimize(
                x0=(np.array(self.x0, float) + offset) * units,
                bounds=optimize.Bounds(
                    (self.lower + offset) * units, (self.upper + offset) * units
                ),
                constraints=[
                    {"type": kind} | disguised(c, k) for (kind, c), k in zip(rows, weights[1:])
                ],
                **disguised(self.f, weights[0]),
                **keywords,
            )
        return result, result.fun / weights[0]


def magnitude(z):
    """abs, for a complex step too."""
    return z * np.sign(np.real(z))


def largest(z):
    return z[np.argmax(np.real(z))]


def least_squares(X, y, G, h, E=None, e=None):
    """The b that minimizes |X b - y| with G b >= h and E b = e."""
    if E is not None:
        E = np.atleast_2d(E)
        b, Z = np.linalg.lstsq(E, np.atleast_1d(e), rcond=None)[0], linalg.null_space(E)
        return b + Z @ least_squares(X @ Z, y - X @ b, G @ Z, h - G @ b)
    units = np.linalg.norm(X, axis=0)
    Q, R = np.linalg.qr(X / units)
    rows = linalg.solve_triangular(R, (G / units).T, trans="T").T
    lengths = np.linalg.norm(rows, axis=1)
    gaps = (h - rows @ (Q.T @ y)) / lengths
    size = np.abs(gaps).max() or 1.0
    M = np.vstack([rows.T / lengths, gaps / size])
    target = np.eye(len(M))[-1]
    r = M @ optimize.nnls(M, target, maxiter=100 * len(h))[0] - target
    return linalg.solve_triangular(R, Q.T @ y - size * r[:-1] / r[-1]) / units


def market(n, rng):
    """Mean returns, their covariance, and its factor."""
    loadings = rng.normal(0.1, 0.08, (n, 3))
    S = loadings @ loadings.T + np.diag(rng.uniform(0.01, 0.05, n))
    return rng.uniform(0.02, 0.14, n), S, np.linalg.cholesky(S).T


def all_signs(n):
    return 1.0 - 2 * (np.arange(2**n)[:, None] >> np.arange(n) & 1)


def _fit(X, y, G, rng):
    def f(b):
        return np.sum((X @ b - y) ** 2)

    start = np.full(X.shape[1], float(rng.integers(2)))
    least = f(least_squares(X, y, G, np.zeros(len(G))))
    return Case(f, start, least, ineq=[lambda b: G @ b], share=1e-5)


# Raw units and offsets.


def rising_polynomial(rng):
    degree, end = rng.integers(1, 4), 10 ** rng.uniform(2, 6)
    t = np.linspace(0, 1, 60)
    y = 5 + 80 * t - 50 * t**2 + rng.normal(0, 0.5, 60)
    powers = np.arange(degree + 1)
    G = np.array([powers == 1, powers * end ** (powers - 1.0)])
    return _fit((end * t)[:, None] ** powers, y, G, rng)


def regression_in_raw_units(rng):
    n = rng.integers(3, 7)
    units = np.r_[1, 10 ** rng.uniform(-4, 11, n - 1)]
    X = np.c_[np.ones(80), rng.uniform(0.1, 1, (80, n - 1))]
    return _fit(X * units, X @ rng.normal(10, 10, n) + rng.normal(0, 1, 80), np.eye(n)[1:], rng)


def nearest_point_on_a_map(rng):
    centre, radius = rng.uniform([3e5, 1e6], [8e5, 9e6]), rng.uniform(20, 300)
    angle, distance = rng.uniform(0, 7), radius * rng.uniform(1.5, 4)
    mast = centre + distance * np.array([np.cos(angle), np.sin(angle)])
    return Case(
        lambda p: np.sum((p - mast) ** 2),
        centre + radius * rng.uniform(-0.5, 0.5, 2),
        (distance - radius) ** 2,
        ineq=[lambda p: radius - np.sqrt(np.sum((p - centre) ** 2))],
    )


def dispatch_in_watts(rng):
    n, unit = rng.integers(3, 7), 10 ** rng.uniform(5, 9)
    b, c = rng.uniform(7.8, 8, n) / unit, rng.uniform(0.2, 0.5, n) / unit**2
    p = ((3 * n * unit + np.sum(b / (2 * c))) / np.sum(1 / (2 * c)) - b) / (2 * c)
    start = np.r_[np.full(2, 1.5 * n * unit), np.zeros(n - 2)] * rng.integers(2)
    return Case(
        lambda p: b @ p + c @ p**2,
        start,
        b @ p + c @ p**2,
        eq=[lambda p: p.sum() - 3 * n * unit],
        lower=0,
    )


def large_target_from_zeros(rng):
    target = np.r_[1, 10 ** rng.uniform(0, 9, 3)]
    return Case(
        lambda x: 1 + np.sum((x / target - 1) ** 2),
        np.zeros(4),
        1.25,
        ineq=[lambda x: 0.5 - x[0]],
    )


def soft_valley(rng):
    n = rng.integers(3, 9)
    Q = np.linalg.qr(rng.normal(size=(n, n)))[0]
    X = Q * np.geomspace(1, 10 ** rng.uniform(2, 4), n)[:, None]
    y, E = X @ rng.normal(size=n), rng.normal(size=n)

    def f(x):
        return 1 + np.sum((X @ x - y) ** 2)

    least = f(least_squares(X, y, np.eye(n), np.full(n, -1e3), E, 1))
    return Case(f, rng.normal(size=n), least, eq=[lambda x: E @ x - 1])


# Starts at a maximum or a saddle.


def product_on_a_line(rng):
    n, total = rng.integers(2, 5), rng.uniform(4, 20)
    start = np.full(n, rng.choice([1, total / n]))
    return Case(np.prod, start, 0, [lambda x: x.sum() - total], lower=0, upper=total, gap=1e-6)


def largest_box(rng):
    side = rng.uniform(1, 30)
    area = [lambda x: 6 * side**2 - 2 * x @ np.roll(x, 1)]
    return Case(lambda x: -np.prod(x), np.zeros(3), -(side**3), ineq=area, lower=0)


def least_eigenvalue_from_another_eigenvector(rng):
    values = np.sort(rng.uniform(1, 9, n := rng.integers(2, 7)))
    start = np.eye(n)[rng.integers(1, n)]
    return Case(lambda x: values @ x**2, start, values[0], eq=[lambda x: x @ x - 1])


def top_of_a_circle(rng):
    radius = rng.uniform(0.5, 50)
    return Case(lambda x: x[1], [0, radius], -radius, eq=[lambda x: x @ x - radius**2])


# Equations and limits that are not smooth.


def _least_variance(rng, slack=0, **rows):
    """Of weights whose sum is 1, or may be less by `slack`."""
    S = market(n := rng.integers(3, 9), rng)[1]
    start = np.full(n, 1 / n) if rng.integers(2) else rng.uniform(0, 1, n)
    least = (1 - slack) ** 2 / np.linalg.inv(S).sum()
    return Case(lambda w: w @ S @ w, start, least, share=1e-5, **rows)


def budget_with_abs(rng):
    return _least_variance(rng, eq=[lambda w: magnitude(w.sum() - 1)])


def budget_as_a_square(rng):
    return _least_variance(rng, eq=[lambda w: (w.sum() - 1) ** 2])


def budget_as_a_band(rng):
    width = 10 ** rng.uniform(-9, -4)
    return _least_variance(rng, width, ineq=[lambda w: width - magnitude(w.sum() - 1)])


def _can(rng, **rows):
    start, least = rng.uniform(0.3, 2, 2), 6 * np.pi ** (1 / 3)
    volume = {kind: [lambda x, c=c: c(np.pi * x[0] ** 2 * x[1] - 2)] for kind, c in rows.items()}
    return Case(
        lambda x: 2 * np.pi * x[0] * x.sum(), start, least, lower=0.05, share=1e-5, **volume
    )


def can_with_abs(rng):
    return _can(rng, eq=magnitude)


def can_as_a_square(rng):
    return _can(rng, eq=np.square)


def can_as_a_band(rng):
    return _can(rng, ineq=lambda h: 1e-6 - magnitude(h))


def two_equations_with_abs(rng):
    E, target = rng.normal(size=(2, 5)), rng.normal(size=5)
    least = np.sum((np.linalg.pinv(E) @ (E @ target - 1)) ** 2)
    rows = [lambda x: magnitude(E @ x - 1)]
    return Case(lambda x: np.sum((x - target) ** 2), np.zeros(5), least, rows, share=1e-5)


def simplex_with_abs(rng):
    _, S, L = market(n := rng.integers(4, 10), rng)
    w = least_squares(L, np.zeros(n), np.eye(n), np.zeros(n), np.ones(n), 1)
    rows = [lambda w: magnitude(w.sum() - 1)]
    return Case(lambda w: w @ S @ w, np.full(n, 1 / n), w @ S @ w, rows, lower=0, share=1e-5)


def turnover_with_abs(rng):
    n, limit = rng.integers(4, 10), rng.uniform(0.1, 0.5)
    (_, S, L), held, signs = market(n, rng), np.full(n, 1 / n), all_signs(n)[1:-1]
    G, h = np.r_[np.eye(n), -signs], np.r_[np.zeros(n), -limit - signs @ held]
    w = least_squares(L, np.zeros(n), G, h, np.ones(n), 1)
    rows = [lambda w: w.sum() - 1], [lambda w: limit - magnitude(w - held).sum()]
    return Case(lambda w: w @ S @ w, held, w @ S @ w, *rows, lower=0, upper=1, share=2e-4)


def lasso(rng):
    X = rng.normal(size=(30, n := rng.integers(3, 9)))
    y = X @ rng.normal(size=n) + rng.normal(size=30)
    b = least_squares(X, y, -all_signs(n), -np.ones(2**n))

    def f(b):
        return np.sum((X @ b - y) ** 2)

    return Case(f, np.zeros(n), f(b), ineq=[lambda b: 1 - magnitude(b).sum()], share=2e-4)


def largest_residual(rng):
    n = rng.integers(2, 7)
    G, target = rng.normal(size=(3 * n, n)), 5 * rng.normal(size=n)
    x = least_squares(np.eye(n), target, np.r_[G, -G], -np.ones(6 * n))
    rows = [lambda x: 1 - largest(magnitude(G @ x))]
    least = np.sum((x - target) ** 2)
    return Case(lambda x: np.sum((x - target) ** 2), np.zeros(n), least, ineq=rows, share=2e-4)


def corner_of_two_discs(rng):
    half = rng.uniform(0.2, 0.9)
    rows = [lambda x: 1 - largest((x[0] + np.array([-half, half])) ** 2 + x[1] ** 2)]
    least = -np.sqrt(1 - half**2)
    return Case(lambda x: 0.1 * x[0] - x[1], rng.normal(0, 0.3, 2), least, ineq=rows, share=2e-4)


def nearest_semidefinite_matrix(rng):
    Q, upper = np.linalg.qr(rng.normal(size=(4, 4)))[0], np.triu_indices(4)
    C = Q * [2.5, 1, -0.3, -0.6] @ Q.T

    def matrix(x):
        M = np.zeros((4, 4), x.dtype)
        M[upper] = x
        return M + np.triu(M, 1).T

    def least_eigenvalue(x):
        v = np.linalg.eigh(matrix(x.real))[1][:, 0]
        return v @ matrix(x) @ v

    def f(x):
        return np.sum((matrix(x) - C) ** 2)

    return Case(f, np.eye(4)[upper], 0.45, ineq=[least_eigenvalue], share=2e-4)


# Constraints that only just conflict.


def constant_row_off_by_rounding(rng):
    parts = rng.integers(1, 9999, (100, 2)) / 10
    gaps = np.round(parts.sum(axis=1), 1) - parts.sum(axis=1)
    rows = [lambda x: [1 - x.sum(), gaps.min() + 0 * x[0]]]
    return Case(lambda x: np.sum((x - [2, 3]) ** 2), [0, 0], 8, ineq=rows)


def rounded_shares(rng):
    n = rng.integers(3, 7)
    floors, costs = np.ceil(1e8 * rng.dirichlet(np.ones(n))) / 1e8, rng.uniform(1, 3, n)
    rows = [lambda w: w.sum() - 1], [lambda w: w - floors]
    return Case(lambda w: costs @ w**2, np.full(n, 1 / n), costs @ floors**2, *rows, share=1e-5)


def rounded_totals(rng):
    """The row and column sums of a table, whose two totals differ in single precision."""
    rows, columns = (np.float32(rng.dirichlet(np.full(3, 9))).astype(float) for _ in range(2))
    least = np.sum((rows[:, None] / 3 + columns / 3 - 1 / 9) ** 2)
    sums = [lambda x: x.reshape(3, 3).sum(1) - rows, lambda x: x.reshape(3, 3).sum(0) - columns]
    return Case(lambda x: x @ x, np.ones(9), least, sums, share=1e-5)


def end_of_the_frontier(rng):
    mean, S, L = market(n := rng.integers(3, 7), rng)
    w = least_squares(L, np.zeros(n), np.eye(n), np.zeros(n), np.ones(n), 1)
    limit = w @ S @ w * (1 + rng.choice([-1e-8, -1e-12, 0, 1e-10]))
    rows = [lambda w: w.sum() - 1], [lambda w: limit - w @ S @ w]
    return Case(lambda w: -mean @ w, np.full(n, 1 / n), -mean @ w, *rows, lower=0, share=2e-3)


# Logarithms of variables that tend to 0.


def _entropy(rng, log, lower):
    k, mean = np.arange(n := rng.integers(8, 60)), rng.uniform(0.3, 2)
    beta = optimize.brentq(lambda beta: special.softmax(-beta * k) @ k - mean, -50, 50, xtol=1e-15)
    least = -special.entr(special.softmax(-beta * k)).sum()
    rows = [lambda p: [p.sum() - 1, k @ p - mean]]
    return Case(lambda p: p @ log(p), np.full(n, 1 / n), least, rows, lower=lower, share=1e-5)


def entropy(rng):
    return _entropy(rng, np.log, 0)


def entropy_above_a_tiny_bound(rng):
    return _entropy(rng, np.log, 10 ** rng.uniform(-15, -10))


def entropy_with_a_shifted_logarithm(rng):
    return _entropy(rng, lambda p: np.log(p + 1e-12), 0)


def gibbs_energy(rng):
    """CH4, H2O, CO, CO2, H2 and O2 near 1000 K, with bounds or without."""
    A = np.array([[1.0, 0, 1, 1, 0, 0], [4, 2, 0, 0, 2, 0], [0, 1, 1, 2, 0, 2]])
    v, moles = rng.normal([-0.8, -0.2, -25], 0.1), np.r_[rng.uniform(0.2, 5, 5), 1e-19]
    potential, b = A.T @ v - np.log(moles / moles.sum()), A @ moles
    return Case(
        lambda n: n @ (potential + np.log(n / n.sum())),
        np.ones(6),
        v @ b,
        [lambda n: A @ n - b],
        lower=rng.choice([0, -np.inf]),
    )


def multinomial(rng):
    counts = np.ceil(10 ** rng.uniform(0, 6, n := rng.integers(3, 12)))
    least = -counts @ np.log(counts / counts.sum())
    rows = [lambda p: p.sum() - 1]
    return Case(lambda p: -counts @ np.log(p), np.full(n, 1 / n), least, rows, lower=0, upper=1)


def donor_weights(rng, n=30):
    X = np.cumsum(rng.normal(0.05, 0.1, (40, 3)), 0) @ rng.uniform(0, 1, (3, n))
    X += 1 + rng.normal(0, 0.05, X.shape)
    y = X[:, :4] @ [0.4, 0.3, 0.2, 0.1] + rng.normal(0, 0.03, 40)

    def f(w):
        return np.sum((X @ w - y) ** 2)

    least = f(least_squares(X, y, np.eye(n), np.zeros(n), np.ones(n), 1))
    return Case(f, np.full(n, 1 / n), least, [lambda w: w.sum() - 1], lower=0, upper=1)


RAW_UNITS = [
    rising_polynomial,
    regression_in_raw_units,
    nearest_point_on_a_map,
    dispatch_in_watts,
    large_target_from_zeros,
    soft_valley,
    donor_weights,
]
SADDLES = [
    product_on_a_line,
    largest_box,
    least_eigenvalue_from_another_eigenvector,
    top_of_a_circle,
]
FOLDS = [
    budget_with_abs,
    budget_as_a_square,
    budget_as_a_band,
    can_with_abs,
    can_as_a_square,
    can_as_a_band,
    two_equations_with_abs,
    simplex_with_abs,
]
KINKS = [
    turnover_with_abs,
    lasso,
    largest_residual,
    corner_of_two_discs,
    nearest_semidefinite_matrix,
]
CONFLICTS = [constant_row_off_by_rounding, rounded_shares, rounded_totals, end_of_the_frontier]
LOGARITHMS = [
    entropy,
    entropy_above_a_tiny_bound,
    entropy_with_a_shifted_logarithm,
    gibbs_energy,
    multinomial,
]
