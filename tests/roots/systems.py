"""Systems whose roots are known, or that are known to have none."""

import numpy as np
from scipy import optimize

from asv_bench.suite.matrices import bands


def neighbours(x):
    return np.r_[0, x[:-1]], np.r_[x[1:], 0]


def band(n):
    return bands([1.0, 1.0, 1.0], [-1, 0, 1], (n, n))


def tridiagonal(x):
    """Broyden's system."""
    left, right = neighbours(x)
    return (3 - 2 * x) * x - left - 2 * right + 1


def monotone(x):
    """It has a symmetric, tridiagonal, definite Jacobian, and so meets the paper's assumptions."""
    return 3 * x + np.tanh(x) - sum(neighbours(x)) - np.linspace(1, 2, len(x))


def planted(rng):
    """A residual, its only root and a start. It is a regular mixture of a monotone map."""
    n = rng.integers(1, 9)
    root = rng.choice([-1, 1], n) * rng.uniform(0.5, 2, n)
    K = rng.normal(size=(n, n))
    A, mixture = np.eye(n) + K - K.T, np.linalg.qr(rng.normal(size=(n, n)))[0]
    bend = [np.tanh, np.sinh, np.expm1, lambda z: z**3][rng.integers(4)]
    start = [np.zeros(n), root * rng.uniform(0.3, 3, n), 2 * rng.normal(size=n)][rng.integers(3)]
    return lambda x: mixture @ (A @ (x - root) + bend(x) - bend(root)), root, start


def rootless(rng):
    """A residual and a start. One equation is positive everywhere, though it may come near 0."""
    fun, root, start = planted(rng)
    gap, w = 10 ** rng.uniform(-9, 0), rng.normal(size=len(root))
    positive = [
        lambda z: z * z + gap,
        lambda z: np.exp(-z),
        lambda z: 1 / (1 + z * z),
        lambda z: np.cos(z) + 1 + gap,
        lambda z: np.exp(-z * z),
    ][rng.integers(5)]
    return lambda x: np.r_[fun(x)[1:], positive(w @ x - 1)], start


def in_other_units(fun, n, rng):
    """The residual with each equation and variable scaled by 1e-8 to 1e8, and those of x."""
    rows, columns = 10 ** rng.uniform(-8, 8, (2, n))
    return lambda z: rows * fun(z / columns), columns


def weak_acid(rng):
    """An equilibrium whose terms span 1e-14 to 1e-2, and its concentrations."""
    Ka, C, Kw = 10 ** -rng.uniform(4, 9), 10 ** -rng.uniform(1, 4), 1e-14
    h = optimize.brentq(lambda h: h - Ka * C / (Ka + h) - Kw / h, 1e-9, 1, xtol=1e-25)

    def balance(c):
        return [c[0] * c[1] - Ka * c[2], c[0] * c[3] - Kw, c[1] + c[2] - C, c[0] - c[1] - c[3]]

    return balance, np.array([h, Ka * C / (Ka + h), h * C / (Ka + h), Kw / h])


def diode(rng):
    """The currents at two nodes of a circuit, and the voltages that balance them."""
    V, R1, R2 = rng.uniform(3, 12), 10 ** rng.uniform(2, 4), 10 ** rng.uniform(2, 4)

    def currents(v):
        through = (v[0] - v[1]) / R2
        diode = 1e-14 * np.expm1(v[1] / 0.02585)
        return np.array([(V - v[0]) / R1 - through - v[0] / 1e4, through - diode])

    def voltages(last):
        return np.array([(V / R1 + last / R2) / (1 / R1 + 1 / R2 + 1e-4), last])

    return currents, voltages(optimize.brentq(lambda v: currents(voltages(v))[1], 0, 1, xtol=1e-15))
