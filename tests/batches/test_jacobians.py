"""Vectorized and native Jacobians take the steps that a Python one does."""

import ctypes
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import qnfast as qn

T = np.linspace(0.1, 2, 7)
TRUTH = np.random.default_rng(0).uniform([1, 0.5], [3, 2], (40, 2))
Y = TRUTH[:, :1] * np.exp(-TRUTH[:, 1:] * T) + np.random.default_rng(1).normal(0, 0.01, (40, 7))
STARTS = np.ones((40, 2))
DOUBLES = ctypes.POINTER(ctypes.c_double)


def residuals(p, y):
    return p[..., :1] * np.exp(-p[..., 1:] * T[: y.shape[-1]]) - y


def jacobian(p, y):
    t = T[: y.shape[-1]]
    return np.stack([np.exp(-p[..., 1:] * t), -p[..., :1] * t * np.exp(-p[..., 1:] * t)], axis=-1)


def compiled(function, m, counts):
    """With so many counts before x, and m doubles as its data."""

    @ctypes.CFUNCTYPE(ctypes.c_int, *[ctypes.c_int] * counts, DOUBLES, DOUBLES, ctypes.c_void_p)
    def native(*given):
        x, out, data = given[counts:]
        value = function(np.array(x[:2]), np.array(ctypes.cast(data, DOUBLES)[:m])).ravel()
        np.ctypeslib.as_array(out, value.shape)[:] = value
        return 0

    return native


def solve(solver, way, jac=jacobian, **keywords):
    m, counts = (2, 1) if solver is qn.root_many else (7, 2)
    fun = residuals
    if way == "native":
        fun, jac = compiled(fun, m, counts), compiled(jac, m, counts)
        keywords |= {"m": m} if counts == 2 else {}
    return solver(
        fun, STARTS, jac=jac, batch_args=Y[:, :m], vectorized=way == "vectorized", **keywords
    )


def assert_solves(solver, batch):
    """A Gauss-Newton step from each row is negligible."""
    y = Y[:, :2] if solver is qn.root_many else Y
    steps = np.linalg.pinv(jacobian(batch.x, y)) @ residuals(batch.x, y)[..., None]
    assert batch.success.all() and np.abs(steps).max() < 1e-4


@pytest.mark.parametrize("keywords", [{}, {"chunksize": 3}, {"workers": 2}, {"maxfun": 3}], ids=str)
@pytest.mark.parametrize("way", ["vectorized", "native"])
@pytest.mark.parametrize("solver", [qn.least_squares_many, qn.root_many])
def test_the_steps_are_those_of_a_python_jacobian(solver, way, keywords):
    batch, expected = solve(solver, way, **keywords), solve(solver, "python", **keywords)
    if "maxfun" not in keywords:
        assert_solves(solver, batch)
    if solver is qn.least_squares_many and "maxfun" not in keywords:  # which runs in lanes
        assert np.all(np.abs(batch.x - expected.x) < 1e-4 * expected.errors)
        assert batch.errors == pytest.approx(expected.errors, rel=1e-4)
        assert batch.nfev.sum() <= 1.15 * expected.nfev.sum() + len(batch)
        return
    assert batch.x == pytest.approx(expected.x, rel=1e-9)
    assert list(batch.nfev) == list(expected.nfev) and list(batch.njev) == list(expected.njev)


@pytest.mark.parametrize("way", ["vectorized", "native"])
@pytest.mark.parametrize("solver", [qn.least_squares_many, qn.root_many])
def test_a_wrong_or_undefined_jacobian_fails_its_row_alone(solver, way):
    def faulty(p, y):
        factor = np.select([y[..., 0] == Y[3, 0], y[..., 0] == Y[8, 0]], [-1, np.nan], 1)
        return jacobian(p, y) * factor[..., None, None]

    batch = solve(solver, way, faulty)
    assert list(np.flatnonzero(~batch.success)) == [3, 8]
    assert list(batch.reason[[3, 8]]) == [qn.Reason.WRONG_GRADIENT, qn.Reason.BAD_GRADIENT]


def test_single_solves_take_a_native_jacobian():
    fun, jac = (qn.NativeObjective(compiled(f, 7, 2), Y[0]) for f in (residuals, jacobian))
    fit = qn.least_squares(fun, [1, 1], jac, m=7)
    assert fit.success and fit.jac == pytest.approx(jacobian(fit.x, Y[0]), rel=1e-12)
    found = qn.root(
        qn.NativeObjective(compiled(residuals, 2, 1), Y[0]), [1, 1], jac=compiled(jacobian, 2, 1)
    )
    assert found.success and residuals(found.x, Y[0, :2]) == pytest.approx(0, abs=1e-9)


def test_a_vectorized_residual_may_return_its_jacobian_too():
    with ThreadPoolExecutor(2) as pool:
        batch = qn.root_many(
            lambda X, a: (X**2 - a, 2 * X),
            np.ones((3, 1)),
            jac=True,
            batch_args=[[4], [9], [16]],
            vectorized=True,
            executor=pool,
        )
    assert batch.x.ravel() == pytest.approx([2, 3, 4])


def test_both_functions_may_write_to_one_buffer():
    flat, buffer = np.empty((40, 7)), np.empty((40, 7, 3))

    def write(p, y):
        buffer[: len(p)] = np.dstack([residuals(p, y), jacobian(p, y)])
        flat[: len(p)] = buffer[: len(p), :, 0]
        return len(p)

    fits = qn.least_squares_many(
        lambda p, y: flat[: write(p, y)],
        STARTS,
        lambda p, y: buffer[: write(p, y), :, 1:],
        batch_args=Y,
        vectorized=True,
    )
    assert np.array_equal(fits.x, solve(qn.least_squares_many, "vectorized").x)


@pytest.mark.parametrize(
    ("call", "said"),
    [
        (lambda: solve(qn.least_squares_many, "vectorized", residuals), r"shape \(40, 7, 2\)"),
        (lambda: solve(qn.root_many, "vectorized", max_rank=3), "needs a dense method"),
        (lambda: qn.root(compiled(residuals, 2, 1), [1, 1], jac=np.diag), "both be native"),
        (lambda: qn.root(np.sin, [1, 1], jac=compiled(jacobian, 2, 1)), "both be native"),
        (
            lambda: qn.root(compiled(residuals, 2, 1), [1], jac=qn.problems.rosenbrock().native),
            "jac",
        ),
    ],
)
def test_errors(call, said):
    with pytest.raises((TypeError, ValueError), match=said):
        call()
