"""Large problems with sparse constraints. Each takes a size, and gives `minimize`'s arguments."""

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from .matrices import bands, eye


def difference(n):
    return bands([-1, 1], [0, 1], (n - 1, n))


def oscillator(n):
    """Damps a van der Pol oscillator with a bounded control, by Euler steps."""
    k = n // 3
    h, D, first = 8 / k, difference(k), eye(k - 1, k)

    def row(v):
        return bands([v], [0], (k - 1, k))

    def dynamics(x):
        p, v, u = x.reshape(3, k)
        return np.r_[D @ p - h * v[:-1], D @ v - h * ((1 - p * p) * v - p + u)[:-1]]

    def jacobian(x):
        p, v, _ = x.reshape(3, k)
        speed = [h * row(2 * p * v + 1), D - h * row(1 - p * p), -h * first]
        return sparse.bmat([[D, -h * first, None], speed], format="csr")

    low, high = np.repeat([-np.inf, -np.inf, -0.75], k), np.repeat([np.inf, np.inf, 1], k)
    low[[0, k]] = high[[0, k]] = 1, 0
    return {
        "fun": lambda x: (h * x @ x, 2 * h * x),
        "x0": np.clip(0, low, high),
        "bounds": Bounds(low, high),
        "constraints": NonlinearConstraint(dynamics, 0, 0, jacobian),
    }


def rising_risk(n):
    """A smooth logistic fit to yes-or-no data that may never fall."""
    t, D = np.linspace(-3, 3, n), difference(n)
    y = np.random.default_rng(0).random(n) < 1 / (1 + np.exp(-t - np.sin(3 * t)))

    def fun(x):
        steps = D @ x
        value = np.sum(np.logaddexp(0, x) - y * x) + 20 * steps @ steps + 0.005 * x @ x
        return value, 0.5 + 0.5 * np.tanh(x / 2) - y + 40 * (D.T @ steps) + 0.01 * x

    rows = LinearConstraint(D, 0, np.inf)
    return {"fun": fun, "x0": np.zeros(n), "bounds": Bounds(), "constraints": rows}


def traffic(n):
    """Flow across a one-way street grid, with a quartic delay on each street."""
    side = int((n / 2) ** 0.5)
    D, one = difference(side), eye(side)
    balance = sparse.csr_array(sparse.vstack([sparse.kron(one, D), sparse.kron(D, one)]).T)
    balance.eliminate_zeros()
    rng, n = np.random.default_rng(1), balance.shape[1]
    free, capacity = rng.uniform(1, 3, n), rng.uniform(0.5, 2, n)
    demand = np.zeros((side, side))
    demand[: side // 2, 0], demand[-(side // 2) :, -1] = -1, 1

    def fun(x):
        return free @ (x + 0.03 * x**5 / capacity**4), free * (1 + 0.15 * (x / capacity) ** 4)

    rows = LinearConstraint(balance, demand.ravel(), demand.ravel())
    return {"fun": fun, "x0": np.full(n, 0.5), "bounds": Bounds(0), "constraints": rows}


PROBLEMS = {problem.__name__: problem for problem in (oscillator, rising_risk, traffic)}
