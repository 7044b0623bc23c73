"""Problems on which a few runs in a hundred go wrong. Which runs do depends on rounding.

Each function solves one instance, and returns the result and whether its point is right. The tests
use the same functions, for what holds in every run and for the known misses.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import optimize, special

import qnfast as qn

from . import families
from .common import SMALL, has_constraints, require

Outcome = tuple[Any, bool]
RUNS = 2 if SMALL else 200
INACTIVE = {"type": "ineq", "fun": lambda x: 1e9 - x[0], "jac": lambda x: -np.eye(len(x))[0]}
CIRCLES = {"millimetres": (1e-3, 0), "ten microns": (1e-5, 0), "on a map": (50, [5e5, 4e6])}
TRENDS = {  # the abscissae, and the degree
    "years": (np.arange(2015.0, 2025), 2),
    "kelvin": (np.linspace(280, 330, 30), 3),
    "epoch seconds": (1.7e9 + np.arange(0.0, 3600, 60), 1),
}
POLYNOMIALS = {  # the abscissae, the coefficients, and the noise
    "parabola in years": (np.arange(1990.0, 2020), [0.01, -40, 4e4], 0.1),
    "cubic in kelvin": (np.linspace(280, 330, 30), 1e-3 * np.poly([290, 300, 325]), 0.1),
    "quintic": (np.linspace(1, 2, 30), [1, -2, 3, -1, 2, 5], 1e-3),
}


def from_family(
    family: Any, seed: int, exact: bool = False, decades: int = 0, **keywords: Any
) -> Outcome:
    case = family(np.random.default_rng(seed))
    result, f = case.solve(qn.minimize, exact, decades, seed, maxiter=1000, **keywords)
    return result, case.is_right(f)


def least_absolute_deviations(form: str, seed: int) -> Outcome:
    """With coefficients that sum to 1. The oracle is a linear program."""
    rng = np.random.default_rng(seed)
    X, y = rng.normal(size=(12, 4)), rng.normal(size=12)
    rows = np.block([[X, -np.eye(12)], [-X, -np.eye(12)]])
    costs = np.r_[np.zeros(4), np.ones(12)]
    least = optimize.linprog(costs, rows, np.r_[y, -y], [1 - costs], 1, (None, None)).fun
    result = qn.minimize(
        lambda b: np.abs(X @ b - y).sum(),
        np.zeros(4),
        constraints={"type": "eq", "fun": lambda b: b.sum() - 1},
        form=form,
    )
    return result, abs(result.fun / least - 1) < 1e-5


def enclosing_circle(name: str, seed: int) -> Outcome:
    """Written with max. The least circle passes through two of the points, or three."""
    unit, origin = CIRCLES[name]
    points = np.random.default_rng(seed).normal(size=(12, 2))
    centres = [(a + b) / 2 for a, b in itertools.combinations(points, 2)] + [
        np.linalg.solve(2 * np.array([b - a, c - a]), [b @ b - a @ a, c @ c - a @ a])
        for a, b, c in itertools.combinations(points, 3)
    ]
    least = np.linalg.norm(points - np.array(centres)[:, None], axis=2).max(axis=1).min()
    given = unit * points + origin
    inside = {"type": "ineq", "fun": lambda x: x[2] - np.linalg.norm(given - x[:2], axis=1).max()}
    result = qn.minimize(lambda x: x[2], [*given.mean(axis=0), 4 * unit], constraints=inside)
    return result, abs(result.fun / unit / least - 1) < 5e-4


def limited_trend(name: str, active: bool, seed: int) -> Outcome:
    """A polynomial with an upper limit at the last point. The oracle works on [0, 1]."""
    t, degree = TRENDS[name]
    X, U = (np.vander(v, degree + 1) for v in (t, (t - t[0]) / np.ptp(t)))
    y = 340 + 25 * U[:, -2] + 5 * U[:, 0] + np.random.default_rng(seed).normal(0, 0.5, len(t))
    p = np.linalg.lstsq(U, y, rcond=None)[0]
    limit = U[-1] @ p + (-1 if active else 50)
    least = np.sum((U @ p - y) ** 2) + active / (U[-1] @ np.linalg.solve(U.T @ U, U[-1]))
    result = qn.minimize(
        lambda b: np.sum((X @ b - y) ** 2),
        np.zeros(degree + 1),
        constraints={"type": "ineq", "fun": lambda b: limit - X[-1] @ b},
    )
    return result, abs(result.fun / least - 1) < 1e-4


def raw_polynomial(name: str, seed: int) -> Outcome:
    """A sum of squares in the raw coefficients. The oracle works in a centred basis."""
    t, truth, noise = POLYNOMIALS[name]
    y = np.polyval(truth, t) + noise * np.random.default_rng(seed).normal(size=len(t))
    least = np.sum((np.polynomial.Polynomial.fit(t, y, len(truth) - 1)(t) - y) ** 2)
    result = qn.minimize(lambda p: np.sum((np.polyval(p, t) - y) ** 2), np.zeros(len(truth)))
    return result, result.fun < (1 + 1e-5) * least


def beta_binomial(seed: int, **keywords: Any) -> Outcome:
    """The data are underdispersed, so the precision runs off to infinity, where differences of
    gammaln cancel. That noise can hide an error of 1e-3 in the mean: 1/7 of its standard error."""
    y = np.random.default_rng(seed).hypergeometric(30, 70, 20, 200)

    def f(p: Any) -> float:
        a, b = np.exp(p[1]) * special.expit([p[0], -p[0]])
        terms = special.gammaln([y + a, 20 - y + b]).sum(axis=0) - special.gammaln(20 + a + b)
        return -np.sum(terms - special.gammaln(a) - special.gammaln(b) + special.gammaln(a + b))

    with np.errstate(all="ignore"):
        result = qn.minimize(f, [0.0, 0.0], **keywords)
    return result, abs(special.expit(result.x[0]) - y.mean() / 20) < 1e-3


def separable_classes(exact: bool, seed: int) -> Outcome:
    """A logistic loss, which cancels as it tends to 0."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(100, 4))
    y = X @ rng.normal(size=4) > 0

    def fun(w: Any) -> Any:
        z = X @ w
        loss = np.sum(np.logaddexp(0, z) - y * z)
        return (loss, X.T @ (special.expit(z) - y)) if exact else loss

    result = qn.minimize(fun, np.zeros(4), jac=exact)
    return result, result.fun < 1e-7


def weak_saddle(offset: float, seed: int) -> Outcome:
    """Of 200 curvatures, one is -0.01 and the others lie between 0.1 and 10. The start is `offset`
    from the ridge that leads to the saddle."""
    rng = np.random.default_rng(seed)
    Q, d = np.linalg.qr(rng.normal(size=(200, 200)))[0], np.r_[-0.01, np.geomspace(0.1, 10, 199)]

    def fun(x: Any) -> Any:
        z = Q.T @ (x - 1)
        return d @ z**2 / 2 + z[0] ** 4 / 4, Q @ (d * z) + Q[:, 0] * z[0] ** 3

    result = qn.minimize(fun, 1 + Q @ np.r_[offset, rng.normal(size=199)], jac=True)
    return result, result.fun < -(d[0] ** 2) / 8


TROUBLES: dict[str, Callable[[int], Outcome]] = {
    **{family.__name__: partial(from_family, family) for family in families.KINKS},
    "a saddle in unlike units": partial(
        from_family, families.least_eigenvalue_from_another_eigenvector, decades=3
    ),
    "a weak saddle, from its ridge": partial(weak_saddle, 0),
    "a weak saddle, from beside its ridge": partial(weak_saddle, 1e-3),
    "a kink in f": partial(least_absolute_deviations, "cholesky"),
    "a kink in f, limited form": partial(least_absolute_deviations, "limited"),
    **{f"circle, {name}": partial(enclosing_circle, name) for name in CIRCLES},
    **{f"trend, {name}": partial(limited_trend, name, False) for name in TRENDS},
    **{f"trend at its limit, {name}": partial(limited_trend, name, True) for name in TRENDS},
    **{name: partial(raw_polynomial, name) for name in POLYNOMIALS},
    "beta-binomial": beta_binomial,
    "beta-binomial, constrained": partial(beta_binomial, constraints=INACTIVE),
    "separable classes": partial(separable_classes, False),
}


def rates(trouble: str) -> dict[str, float]:
    results, right = zip(*map(TROUBLES[trouble], range(RUNS)))
    success = np.array([result.success for result in results])
    at_a_kink = np.array([result.reason == qn.Reason.KINK for result in results])
    wrong = ~np.array(right)
    return {
        "false successes": float(np.mean(success & wrong)),
        "wrong points": float(np.mean(wrong)),
        "kinks": float(np.mean(at_a_kink)),
        "other failures": float(np.mean(~success & ~at_a_kink)),
    }


class Reliability:
    params = list(TROUBLES), ["false successes", "wrong points", "kinks", "other failures"]
    param_names = ["trouble", "outcome"]
    unit = "of the runs"

    def setup_cache(self) -> dict[str, dict[str, float]]:
        return {trouble: rates(trouble) for trouble in TROUBLES} if has_constraints() else {}

    def setup(self, found: Any, trouble: str, outcome: str) -> None:
        require(trouble in found)

    def track_rate(self, found: Any, trouble: str, outcome: str) -> float:
        return found[trouble][outcome]
