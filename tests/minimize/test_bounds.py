"""Bounds, in every form."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy.optimize import Bounds, lsq_linear
from support import FORMS, NOT_FINITE_IN_PLACES, ROSENBROCK, Quadratic, Recorder, over_seeds

import qnfast as qn


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("n", [1, 3, 17, 70])
@over_seeds(4)
def test_quadratic_programs(n, form, seed):
    problem, rng = Quadratic(n, seed, 300), np.random.default_rng(seed)
    lower = np.where(rng.random(n) < 0.7, -rng.random(n), -np.inf)
    upper = np.where(rng.random(n) < 0.7, rng.random(n), np.inf)
    root, fun = np.linalg.cholesky(problem.G).T, Recorder(problem)
    oracle = lsq_linear(root, root @ problem.solution, (lower, upper), "bvls", tol=1e-14)
    result = qn.minimize(
        fun, 3 * problem.x0, jac=True, bounds=Bounds(lower, upper), form=form, gtol=1e-8
    )
    assert result.success and result.x == pytest.approx(oracle.x, abs=1e-6)
    assert np.array_equal(result.active_mask, oracle.active_mask)
    assert np.all((lower <= fun.points) & (fun.points <= upper)) and not fun.repeats()


@pytest.mark.parametrize(
    "method",
    ["dfp", "sr1", "ssbroyden", "coope-price", "conic", "rbfgs", "fletcher-switch", "L-BFGS-B"],
)
@pytest.mark.parametrize("jac", [ROSENBROCK.grad, None, "3-point"])
def test_methods_and_differences_stay_in_the_box(method, jac):
    fun = Recorder(ROSENBROCK.fun)
    result = qn.minimize(fun, [-3, 1], method=method, jac=jac, bounds=[(-2, 0.5), (None, 2)])
    assert result.success and result.x == pytest.approx([0.5, 0.25], abs=1e-5)
    assert list(fun.points[0]) == [-2, 1] and list(result.active_mask) == [1, 0]
    assert np.all((np.array(fun.points) >= [-2, -np.inf]) & (np.array(fun.points) <= [0.5, 2]))


@pytest.mark.parametrize("jac", [ROSENBROCK.grad, None])
def test_equal_bounds_pin_a_variable(jac):
    fun = Recorder(ROSENBROCK.fun)
    result = qn.minimize(fun, [0, 0], jac=jac, bounds=[(2, 2), (None, None)])
    assert result.success and result.x == pytest.approx([2, 4], abs=1e-6)
    assert {x[0] for x in fun.points} == {2}
    pinned = qn.minimize(ROSENBROCK.fun, [0, 0], jac=jac, bounds=[(2, 2), (3, 3)])
    assert pinned.success and list(pinned.x) == [2, 3]


def test_a_linear_function_reaches_a_distant_corner():
    c = np.geomspace(1e-3, 1, 30)
    result = qn.minimize(lambda x: (c @ x, c), np.zeros(30), jac=True, bounds=Bounds(-1e6, 1e6))
    assert result.success and np.all(result.x == -1e6) and result.nfev < 40


@NOT_FINITE_IN_PLACES
def test_values_that_are_not_finite_on_a_bound():
    entropy = qn.minimize(
        lambda x: x @ np.log(x), [0, 2], jac=lambda x: np.log(x) + 1, bounds=[(0, 5)] * 2
    )
    assert entropy.success and entropy.x == pytest.approx([1 / np.e] * 2, rel=1e-4)
    root = qn.minimize(
        lambda x: np.sqrt(x[0]) + (x[1] - 1) ** 2,
        [1, 2],
        bounds=[(0, 5)] * 2,
        jac=lambda x: [0.5 / np.sqrt(x[0]), 2 * x[1] - 2],
    )
    assert root.success and root.x == pytest.approx([0, 1], abs=1e-5)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"bounds": [(0, 1), (3, 2)]}, "index 1"),
        ({"bounds": [(0, 1), (np.nan, 2)]}, "index 1"),
        ({"bounds": [(0, 1)] * 3}, "2 .lower, upper. pairs"),
        ({"bounds": Bounds([0, 0, 0], 1)}, "2 variables"),
        ({"bounds": [(0, 1)] * 2, "method": qn.updates.Pearson(2)}, "cannot honour bounds"),
        ({"bounds": [(0, 1)] * 2, "line_search": "none"}, "cannot honour bounds"),
    ],
)
def test_refusals(keywords, message):
    with pytest.raises(ValueError, match=message):
        qn.minimize(pytest.fail, [0, 0], **keywords)


def test_held_variables_leave_the_inverse_of_the_free_hessian():
    """The first step ends on a bound, where the exact H becomes that of the reduced problem."""
    A = np.array([[2.0, 1.2, 0.5], [1.2, 3, 1], [0.5, 1, 2]])
    b, box = A @ [-1, 1, 1], [(0, None), (None, None), (None, None)]
    keywords = {"jac": True, "bounds": box, "hess_inv0": np.linalg.inv(A), "gtol": 1e-10}
    result = qn.minimize(
        lambda x: (0.5 * x @ A @ x - b @ x, A @ x - b), np.ones(3), method="bfgs", **keywords
    )
    assert result.nit == 2 and result.x == pytest.approx([0, *np.linalg.solve(A[1:, 1:], b[1:])])
    assert result.hess_inv[1:, 1:] == pytest.approx(np.linalg.inv(A[1:, 1:]))


def test_bounds_that_scipy_has_broadcast_give_no_warning():
    lower, upper = np.broadcast_arrays(0.0, np.ones(3))
    result = qn.minimize(lambda x: x @ x, np.ones(3), bounds=SimpleNamespace(lb=lower, ub=upper))
    assert result.x == pytest.approx(0, abs=1e-6)
