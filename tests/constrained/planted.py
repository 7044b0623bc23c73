"""Constrained problems with known solutions, and the KKT conditions written out in NumPy."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import optimize


def planted(seed, n=None, curved=False, condition=100):
    """A convex problem built around its solution x and its multipliers u.

    Its rows are equations, rows at a lower or an upper limit, and slack ones. Some variables are on
    a bound. With `curved`, the inequalities are quadratic.
    """
    rng = np.random.default_rng(seed)
    n = n or int(rng.integers(2, 16))
    x, Q = rng.normal(size=n), np.linalg.qr(rng.normal(size=(n, n)))[0]
    B = (Q * np.geomspace(1, condition, n)) @ Q.T
    held = rng.random(n) < 0.2
    held[0] = False
    active = int(rng.integers(1, n - held.sum() + 1))
    kind = np.r_[rng.integers(0, 3, active), np.full(rng.integers(1, 6), 3)]
    way = np.array([0, 1, -1, 1])[kind]
    A, level = rng.normal(size=(len(kind), n)), rng.normal(size=len(kind))
    u = np.where(kind == 0, rng.normal(size=len(kind)), way * rng.uniform(0.1, 2, len(kind)))
    u[kind == 3] = 0
    bend = -way * rng.uniform(0, 0.3, len(kind)) * curved
    g = u @ A + held * rng.uniform(0.1, 2, n)
    return SimpleNamespace(
        x=x,
        u=u,
        A=A,
        x0=x + 2 * rng.normal(size=n),
        fun=lambda z: (g @ (z - x) + (z - x) @ B @ (z - x) / 2, g + B @ (z - x)),
        c=lambda z: level + A @ (z - x) + bend * ((z - x) @ (z - x)),
        jac=lambda z: A + 2 * np.outer(bend, z - x),
        low=np.where(kind == 2, -np.inf, level - (kind == 3)),
        high=np.where(way > 0, np.inf, level),
        shift=level - A @ x,
        bounds=optimize.Bounds(np.where(held, x, x - 5), np.inf),
    )


def over_forms_and_seeds(dense, limited):
    """So many seeds for each form. The limited one is the slower on small problems."""
    counts = {"cholesky": dense, "limited": limited}
    cases = [(form, seed) for form, count in counts.items() for seed in range(count)]
    return pytest.mark.parametrize(("form", "seed"), cases)


def as_objects(p, curved, units=1.0):
    """One constraint for each row, which gives the multipliers `in_slsqp_order`."""
    units = np.broadcast_to(units, len(p.u))
    return [
        optimize.NonlinearConstraint(
            lambda z, i=i, k=k: k * p.c(z)[i],
            k * p.low[i],
            k * p.high[i],
            lambda z, i=i, k=k: k * p.jac(z)[i],
        )
        if curved
        else optimize.LinearConstraint(
            k * p.A[i], k * (p.low[i] - p.shift[i]), k * (p.high[i] - p.shift[i])
        )
        for i, k in enumerate(units)
    ]


def in_slsqp_order(p, u):
    equal = p.low == p.high
    return np.r_[u[equal], np.abs(u[~equal])]


def portfolio(n, seed=0):
    """The variance of a long-only portfolio with ten factors, less a reward for its return."""
    rng = np.random.default_rng(seed)
    F, own, mean = 0.1 * rng.normal(size=(n, 10)), rng.uniform(0.01, 0.1, n), rng.uniform(0, 0.1, n)

    def fun(w):
        pull = F @ (w @ F) + own * w
        return w @ pull - 0.1 * mean @ w, 2 * pull - 0.1 * mean

    return fun, np.full(n, 1 / n), optimize.LinearConstraint(np.ones(n), 1, 1)


def budget_residual(w, g):
    """Of the KKT conditions on the simplex, against the gradient."""
    level = g[w.argmax()]
    return np.abs(np.where(w > 1e-9, g - level, np.minimum(g - level, 0))).max() / np.abs(g).max()
