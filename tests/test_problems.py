"""The test problems, against differences, their solutions and published values."""

import numpy as np
import pytest
from scipy.optimize import approx_fprime, rosen, rosen_der

import qnfast as qn
from qnfast import problems as P

ALL = [
    P.trigonometric(5),
    P.rosenbrock(),
    P.rosenbrock(7),
    P.helical_valley(),
    P.powell(),
    P.wood(),
    P.weibull(),
    P.box_exponentials(),
    P.sum_of_exponentials(),
]


@pytest.mark.parametrize("problem", ALL, ids=repr)
def test_gradient_minimum_and_solve(problem):
    assert problem.fun(problem.solution) < 1e-20
    for x0 in problem.starts:
        x = x0 + 0.01
        assert problem.grad(x) == pytest.approx(approx_fprime(x, problem.fun), rel=1e-4, abs=1e-5)
    result = qn.minimize(problem.fun, problem.x0, jac=problem.grad)
    assert result.success and result.fun < 1e-6


def test_known_values():
    assert [p.fun(p.x0) for p in (P.helical_valley(), P.wood())] == [2500, 19192]
    assert P.rosenbrock(5).fun(np.arange(5.0)) == rosen(np.arange(5.0))
    assert P.rosenbrock(5).grad(np.arange(5)) == pytest.approx(rosen_der(np.arange(5.0)))


@pytest.mark.parametrize(
    "problem", [P.trigonometric(n) for n in (1, 7, 8, 45)] + ALL[1:3], ids=repr
)
def test_the_native_twin_agrees(problem):
    f, g = problem.native(problem.x0)
    assert f == pytest.approx(problem.fun(problem.x0), rel=1e-10)
    assert g == pytest.approx(problem.grad(problem.x0), rel=1e-9)


def test_the_seed_decides_the_trigonometric_problem():
    same, again, other = (P.trigonometric(4, seed) for seed in (1, 1, 2))
    assert same.fun(same.x0) == again.fun(again.x0) != other.fun(other.x0)
    assert np.abs(same.x0 - same.solution).max() <= np.pi / 10
