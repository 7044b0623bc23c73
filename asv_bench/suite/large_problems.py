"""Convex problems with hundreds to thousands of variables, on which to tune the large-n methods.

Each gives (fun_and_grad, x0, bounds).
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds
from scipy.special import expit

from .matrices import diagonal

Problem = tuple[Callable[[Any], Any], Any, Any]


def logistic(n: int, decades: float, seed: int = 0) -> Problem:
    """Sparse features whose units span `decades` powers of ten."""
    rng = np.random.default_rng(seed)
    X = sparse.random_array((2 * n, n), density=20 / n, format="csr", random_state=rng)
    y = rng.random(2 * n) < expit(X @ rng.normal(size=n))
    X = sparse.csr_array(X @ diagonal(10 ** rng.uniform(0, decades, n)))

    def fun(w: Any) -> Any:
        z = X @ w
        return np.sum(np.logaddexp(0, z) - y * z) + 0.5 * w @ w, X.T @ (expit(z) - y) + w

    return fun, np.zeros(n), None


def weighted_chain(n: int) -> Problem:
    weight = np.arange(2.0, n + 1)

    def fun(x: Any) -> Any:
        r = 2 * x[1:] - x[:-1]
        g = np.r_[2 * (x[0] - 1), 4 * weight * r] - np.r_[2 * weight * r, 0]
        return (x[0] - 1) ** 2 + weight @ r**2, g

    return fun, np.ones(n), None


def minimal_surface(m: int) -> Problem:
    t = np.linspace(0, 1, m + 2)
    frame = np.outer(np.sin(3 * t), np.cos(4 * t))

    def fun(x: Any) -> Any:
        u = frame.copy()
        u[1:-1, 1:-1] = x.reshape(m, m)
        a, b = np.diff(u, axis=0)[:, :-1] * (m + 1), np.diff(u, axis=1)[:-1] * (m + 1)
        area, g = np.sqrt(1 + a * a + b * b), np.zeros_like(u)
        g[1:, :-1] += a / area
        g[:-1, 1:] += b / area
        g[:-1, :-1] -= (a + b) / area
        return area.sum(), (m + 1) * g[1:-1, 1:-1].ravel()

    return fun, np.zeros(m * m), None


def denoising(m: int, seed: int = 0) -> Problem:
    stripes = np.add.outer(np.arange(m), np.arange(m)) % (m // 2) > m // 4
    image = stripes + 0.3 * np.random.default_rng(seed).normal(size=(m, m))

    def fun(x: Any) -> Any:
        u = x.reshape(m, m)
        a, b = np.diff(u, axis=0), np.diff(u, axis=1)
        A, B = np.sqrt(a * a + 1e-4), np.sqrt(b * b + 1e-4)
        pull = np.diff(a / A, axis=0, prepend=0, append=0) + np.diff(b / B, prepend=0, append=0)
        f = 0.5 * np.sum((u - image) ** 2) + 0.3 * (A.sum() + B.sum())
        return f, (u - image - 0.3 * pull).ravel()

    return fun, np.full(m * m, 0.5), Bounds(0, 1)


PROBLEMS = {
    "logistic, even units": lambda: logistic(3000, 0),
    "logistic, raw units": lambda: logistic(3000, 3),
    "logistic, raw units, small": lambda: logistic(300, 2),
    "weighted chain": lambda: weighted_chain(1000),
    "minimal surface": lambda: minimal_surface(40),
    "minimal surface, large": lambda: minimal_surface(80),
    "denoising": lambda: denoising(40),
    "denoising, large": lambda: denoising(100),
}
