"""Problems and recorders that several test files share."""

import numpy as np
import pytest

import qnfast as qn

DENSE_FORMS = ["inverse", "direct", "cholesky"]
FULL_FORMS = [*DENSE_FORMS, "compact"]
FORMS = [*FULL_FORMS, "limited"]
NAMES = [
    "bfgs",
    "dfp",
    "sr1",
    "ssbfgs",
    "ssbroyden",
    "fletcher-switch",
    "coope-price",
    "rbfgs",
    "rdfp",
    "conic",
    "l-bfgs",
    "l-bfgs-b",
]
ROSENBROCK = qn.problems.rosenbrock()
WITH_AND_WITHOUT = pytest.mark.parametrize("exact", [True, False], ids=["gradient", "differences"])
# For a function that overflows, or is undefined, at points that a solver may try. Whether it tries
# one depends on rounding, so NumPy's warning cannot be asserted. qnfast's own stay errors.
NOT_FINITE_IN_PLACES = pytest.mark.filterwarnings(
    "ignore:(overflow|invalid value|divide by zero) encountered:RuntimeWarning:(?!qnfast)"
)


def over_seeds(count):
    return pytest.mark.parametrize("seed", range(count))


def known_miss(*values, reason):
    """Parameters that give a wrong result. Not strict, since other CPUs round differently."""
    mark = pytest.mark.xfail(reason=reason, raises=AssertionError, strict=False)
    return pytest.param(*values, marks=mark)


def spd(n, seed=0, condition=10.0):
    rng = np.random.default_rng(seed)
    Q = np.linalg.qr(rng.normal(size=(n, n)))[0]
    return Q * np.geomspace(1, condition, n) @ Q.T


class Quadratic:
    def __init__(self, n, seed=0, condition=10.0):
        rng = np.random.default_rng(seed + 1000)
        self.G, self.solution = spd(n, seed, condition), rng.normal(size=n)
        self.x0 = rng.normal(size=n)

    def __call__(self, x):
        g = self.G @ (x - self.solution)
        return 0.5 * g @ (x - self.solution), g


class Convex(Quadratic):
    """Uniformly convex, and not quadratic."""

    def __call__(self, x):
        f, g = super().__call__(x)
        e = x - self.solution
        with np.errstate(over="ignore"):  # at a far trial point
            return f + np.sum(np.expm1(e / 2) - e / 2 + e**4 / 8), g + (np.expm1(e / 2) + e**3) / 2


class Recorder:
    """Calls a function, and keeps each point and each value."""

    def __init__(self, function):
        self.function, self.points, self.values = function, [], []

    def __call__(self, x, *args):
        self.points.append(np.array(x))
        value = self.function(x, *args)
        self.values.append(value[0] if isinstance(value, tuple) else value)
        return value

    def repeats(self):
        return len(self.points) - len({x.tobytes() for x in self.points})


def path(fun, x0, **keywords):
    """The result, the iterates and their gradients."""
    result = qn.minimize(fun, x0, jac=True, return_all=True, **keywords)
    return result, np.array(result.allvecs), np.array([fun(x)[1] for x in result.allvecs])


def assert_close(actual, desired, tolerance=1e-9):
    """Equal to within `tolerance` of the largest entry."""
    desired = np.asarray(desired)
    np.testing.assert_allclose(actual, desired, rtol=0, atol=tolerance * np.abs(desired).max())


def assert_stationary(result, fun, gtol=1e-4):
    """A success, where the gradient that `fun` itself returns is within `gtol`."""
    assert result.success, result.message
    assert np.abs(fun(result.x)[1]).max() <= gtol


def finish(solver, fun):
    while not solver.done:
        solver.tell(*fun(solver.ask()))
    return solver.result()
