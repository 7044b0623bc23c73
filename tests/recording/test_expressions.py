"""Recorded values against NumPy's, and recorded derivatives against complex steps."""

import os
import subprocess
import sys

import numpy as np
import pytest
from scipy import special

from qnfast._recording.recording import Recording, Replay
from qnfast._recording.rules import UFUNCS

INF, NAN = np.inf, np.nan
EDGES = [
    0,
    1,
    -1,
    0.5,
    -2.5,
    3,
    1e-310,
    1e-20,
    40,
    709.5,
    800,
    -744,
    -800,
    1e7,
    1e300,
    INF,
    -INF,
    NAN,
]
T = np.linspace(0.1, 2, 70)  # more than two tiles
A = np.random.default_rng(0).normal(size=(70, 70)) / 8


def replayed(f, X, *own, objective=False):
    """The values and the derivatives at each row, from a recording at the first."""
    recording = Recording(f, X[0], [array[0] for array in own], objective)
    replay, data = Replay(recording), recording.prepare(own, len(X))
    if objective:
        return replay.values_and_gradients(X, data)
    return replay.values(X, data), replay.jacobians(X, data)


def directly(f, X, *own):
    with np.errstate(all="ignore"):
        return np.array([np.ravel(f(*row)) for row in zip(X.copy(), *own)]) * 1.0


def complex_steps(f, X, *own):
    steps = 1e-100j * np.eye(X.shape[1])
    return np.stack([directly(f, X + step, *own).imag / 1e-100 for step in steps], axis=-1)


def central_differences(f, X, *own):
    steps = 1e-6 * np.eye(X.shape[1])
    return np.stack([directly(f, X + h, *own) - directly(f, X - h, *own) for h in steps], -1) / 2e-6


def find(name):
    function = getattr(np, name, None) or getattr(special, name, None)
    return function if isinstance(function, np.ufunc) else None


@pytest.mark.parametrize("name", list(filter(find, UFUNCS)))
def test_each_function_has_numpys_values_and_their_slopes(name):
    def f(x):
        return find(name)(*x)

    n = find(name).nin
    edges = np.stack(np.meshgrid(*[EDGES] * n), -1).reshape(-1, n)
    if name == "power":  # NumPy takes a root or not, by the shape of the exponent
        edges = edges[np.any(edges != [-INF, 0.5], axis=1)]
    X = np.random.default_rng(0).uniform(-3, 3, (200, n))
    for points in edges, X, 100 * X:
        values = replayed(f, points)[0]
        np.testing.assert_allclose(values, directly(f, points), rtol=1e-11, atol=1e-305)
    with np.errstate(invalid="ignore"):
        slopes = central_differences(f, X)
    found = np.where(np.abs(slopes) < 5e3, replayed(f, X)[1], slopes)  # else it may be a jump
    np.testing.assert_allclose(found, slopes, rtol=1e-4, atol=1e-7)


@pytest.mark.parametrize("function", [np.exp, np.log, np.log1p, np.sin, np.cos])
def test_the_vector_functions_lose_no_digits(function):
    rng = np.random.default_rng(0)
    x = np.r_[
        rng.uniform(-700, 700, 5000),
        1 + rng.normal(0, 0.3, 5000),
        10 ** rng.uniform(-300, 2.5, 5000),
    ]
    found = replayed(function, x[:, None])[0]
    np.testing.assert_allclose(found, directly(function, x[:, None]), rtol=7e-16)


@pytest.mark.parametrize("exponent", [0, 1, 2, 3, 7, 16, 40, -1, -2, 0.5, 1.5, -2.5, 0.3])
def test_constant_powers(exponent):
    X = np.array([[0.0], [1.5], [-2], [1e-5], [INF], [NAN]])
    values, slopes = replayed(lambda x: x**exponent, X)
    np.testing.assert_allclose(values, directly(lambda x: x**exponent, X), rtol=1e-13)
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(slopes[1:4, 0], exponent * X[1:4] ** (exponent - 1), rtol=1e-13)


# Each is analytic where it is defined, and chooses by real parts, so that complex steps are exact.
SMOOTH = [
    lambda a, b: a + b,
    lambda a, b: a - 2 * b,
    lambda a, b: a * b,
    lambda a, b: a / (1 + b * b),
    lambda a, b: (1 + a * a) ** np.sin(b),
    lambda a, b: np.exp(-a * a) * np.cos(b),
    lambda a, b: np.log(1 + a**2) - np.tanh(b),
    lambda a, b: np.sqrt(2 + special.erf(a)) * np.arctan(b),
    lambda a, b: np.where(a.real > b.real + 0.1, a, b),
    lambda a, b: np.sum(a) / 70 + np.mean(b) * a,
    lambda a, b: A @ (a + 0 * T),
    lambda a, b: np.roll(a * T, 3)[::-1] + b,
    lambda a, b: np.concatenate([(a * T)[:20], (b + T)[20:]]),
    lambda a, b: np.tile((a * T).reshape(7, 10).sum(0), 7) / 7,
]
ROUGH = [
    lambda a, b: np.log(a) * b,
    lambda a, b: np.sqrt(a) / np.floor(b),
    lambda a, b: np.maximum(a, b) - np.abs(b),
    lambda a, b: np.clip(a, -0.5, b),
    lambda a, b: np.exp(1e3 * a) * b,
    lambda a, b: np.where(np.isfinite(a), a, 1) + np.logaddexp(a, b),
    lambda a, b: special.xlogy(np.maximum(a, 0), b),
]


def expression(rng, steps, n):
    """A function of n variables and of a row's data, made of eight random steps."""
    chosen = [(rng.choice(steps), *rng.integers(1, 6, 2)) for _ in range(8)]

    def f(x, y):
        terms = [T, y, x[0], x[-1] * y, np.sum(x[1:]) / n]
        for step, a, b in chosen:
            terms.append(step(terms[-a], terms[-b]))
        return terms[-1] + terms[-2] * T

    return f


@pytest.mark.parametrize("n", [2, 5, 20])
@pytest.mark.parametrize("seed", range(25))
def test_random_expressions_have_the_derivatives_of_complex_steps(seed, n):
    rng = np.random.default_rng(seed)
    f, X, Y = expression(rng, SMOOTH, n), rng.normal(size=(11, n)), rng.normal(size=(11, 70))
    (values, J), expected = replayed(f, X, Y), complex_steps(f, X, Y)
    np.testing.assert_allclose(values, directly(f, X, Y), rtol=1e-9, atol=1e-11)
    np.testing.assert_allclose(J, expected, rtol=1e-8, atol=1e-10)
    gradients = replayed(lambda x, y: f(x, y) @ T, X, Y, objective=True)[1]
    np.testing.assert_allclose(gradients, T @ expected, rtol=1e-8, atol=1e-8)


@pytest.mark.parametrize("seed", range(60))
def test_random_expressions_have_numpys_nan_and_inf(seed):
    rng = np.random.default_rng(seed)
    f, X, Y = (
        expression(rng, SMOOTH[:4] + ROUGH, 3),
        rng.normal(size=(11, 3)),
        rng.normal(size=(11, 70)),
    )
    Y[3, :3] = NAN, INF, 0
    np.testing.assert_allclose(replayed(f, X, Y)[0], directly(f, X, Y), rtol=1e-7, atol=1e-11)


def in_place(x, y):
    z = np.zeros_like(y) + x[0]
    view, total = z[1::2], np.zeros(6)
    view *= x[1]
    z[0], z[y > 0.5] = x[2], x[1] ** 2
    total += z * y
    number = x[0]
    number += 1
    return total + view.sum() * x[0] * number


ARRAYS = {
    "in place": in_place,
    "a list": lambda x, y: [x[0] * y[1], 2.0, x[1] ** 2],
    "an array of numbers": lambda x, y: np.exp(np.array([x[0] * y[1], x[1]])) * x[2],
    "lists": lambda x, y: [x.tolist()[0], 2] @ y[:2] + x * [x[1], 1, y[0]] + np.sum(x[:0] ** 2),
    "objects": lambda x, y: A[:6, :3].dot(np.asarray(x)) + np.sum([y * x[0], np.r_[x, x]], 0),
    "select": lambda x, y: np.select([y > x[0], y > x[1]], [np.sinc(x[2] * y), x[0]], 2),
    "stacks": lambda x, y: np.column_stack([y * x[0], y**2 * x[1], T[:6]]) @ x,
    "a row's matrix": lambda x, y: y.reshape(2, 3) @ x + x.dot(x),
    "matrices": lambda x, y: A[:2, :3] @ np.outer(x, y) @ A[:6, :4],
    "axes": lambda x, y: (x[:, None] * y).T.mean(axis=1) + np.sum(x[:, None] + y, 0, keepdims=True),
    "extremes": lambda x, y: np.max(x[:, None] * y, axis=0) + (x[0] * y).min() + np.prod(x),
    "statistics": lambda x, y: np.std(y * x[0], ddof=1) + np.var(x) + np.linalg.norm(x - y[:3]),
    "polynomials": lambda x, y: np.polyval(x, y) + np.polyval([1, 2], x[0]),
    "differences": lambda x, y: np.diff(np.cumsum(np.append(x, y)) ** 2, 2),
    "fancy indices": lambda x, y: x[[2, 0, 0]] * y[T[:6] > 0.17] + np.diag(x)[1],
    "truth": lambda x, y: x[0] * ((y > 0) + (y > -1)) + x[1] * ((y < 1) & ~(y < x[2])),
    "full_like": lambda x, y: np.full_like(y, x[0]) + np.nansum(np.sqrt(y) * x[1]),
}


@pytest.mark.parametrize("name", ARRAYS)
def test_functions_of_whole_arrays(name):
    rng, f = np.random.default_rng(0), ARRAYS[name]
    X, Y = rng.normal(size=(9, 3)), rng.normal(size=(9, 6))
    (values, J), expected = replayed(f, X, Y), central_differences(f, X, Y)
    np.testing.assert_allclose(values, directly(f, X, Y), rtol=1e-12, atol=1e-14)
    np.testing.assert_allclose(J, expected, rtol=1e-6, atol=1e-7)
    gradients = replayed(lambda x, y: np.sum(f(x, y)), X, Y, objective=True)[1]
    np.testing.assert_allclose(gradients, expected.sum(1), rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("name", ["scalar", "portable", "avx2"])
def test_narrower_instruction_sets(name):
    folder = os.path.dirname(__file__)
    files = __file__, os.path.join(folder, "..", "batches", "test_lanes.py")
    command = [sys.executable, "-m", "pytest", "-qx", *files, "-k", "not narrower and not native"]
    done = subprocess.run(command, env=os.environ | {"QNFAST_SIMD": name}, capture_output=True)
    assert done.returncode == 0, done.stdout.decode()
