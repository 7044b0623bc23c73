"""Planted solutions and multipliers are found, in any units, by both forms."""

import numpy as np
import pytest
from planted import (
    as_objects,
    budget_residual,
    in_slsqp_order,
    over_forms_and_seeds,
    planted,
    portfolio,
)
from scipy import optimize, sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint
from support import over_seeds

import qnfast as qn

both_forms = pytest.mark.parametrize("form", ["cholesky", "limited"])
both_kinds = pytest.mark.parametrize("curved", [False, True], ids=["linear", "curved"])


@over_forms_and_seeds(40, 8)
@both_kinds
def test_planted_solutions_and_multipliers(form, curved, seed):
    p = planted(seed, curved=curved)
    constraints = as_objects(p, curved)
    result = qn.minimize(p.fun, p.x0, jac=True, bounds=p.bounds, constraints=constraints, form=form)
    assert result.success and result.maxcv <= 1e-8
    assert result.x == pytest.approx(p.x, abs=1e-4)
    assert result.multipliers == pytest.approx(in_slsqp_order(p, p.u), abs=1e-3)


@both_kinds
@over_seeds(6)
def test_larger_ones_whose_working_sets_change_often(curved, seed):
    p = planted(seed, n=70, curved=curved)
    result = qn.minimize(p.fun, p.x0, jac=True, bounds=p.bounds, constraints=as_objects(p, curved))
    assert result.success and result.x == pytest.approx(p.x, abs=1e-4)


@over_forms_and_seeds(20, 4)
@both_kinds
def test_rescaled_and_duplicated_constraints(form, curved, seed):
    p, rng = planted(seed, curved=curved), np.random.default_rng(seed)
    k, units = 10 ** rng.uniform(-12, 12), 10 ** rng.uniform(-8, 8, (2, len(p.u)))
    result = qn.minimize(
        lambda x: (k * p.fun(x)[0], k * p.fun(x)[1]),
        p.x0,
        jac=True,
        bounds=p.bounds,
        constraints=as_objects(p, curved, units[0]) + as_objects(p, curved, units[1]),
        form=form,
    )
    assert result.success and result.x == pytest.approx(p.x, abs=1e-4)
    # Twins share a multiplier in any way, so only their sum is known.
    equal, twice = np.tile(p.low == p.high, 2), np.empty(2 * len(p.u))
    twice[np.r_[np.flatnonzero(equal), np.flatnonzero(~equal)]] = result.multipliers
    total = (twice.reshape(2, -1) * units).sum(axis=0) / k
    assert np.abs(total) == pytest.approx(np.abs(p.u), abs=1e-3)


@pytest.mark.parametrize("factor", [2.0**-200, 2.0**-10])
def test_small_units_of_f_end_at_the_same_point(factor):
    fun, x0, budget = portfolio(40)
    given = {"jac": True, "bounds": Bounds(0, 1), "constraints": budget}
    scaled = qn.minimize(lambda w: (factor * fun(w)[0], factor * fun(w)[1]), x0, **given)
    assert scaled.success and budget_residual(scaled.x, fun(scaled.x)[1]) < 1e-5


@over_forms_and_seeds(10, 2)
@pytest.mark.parametrize("scheme", [None, "3-point", "cs"])
def test_differences(form, scheme, seed):
    p = planted(seed, n=5, curved=True)
    twins = [NonlinearConstraint(p.c, p.low, p.high)] * 2
    result = qn.minimize(
        lambda x: p.fun(x)[0],
        p.x0,
        jac=scheme,
        bounds=p.bounds,
        constraints=twins,
        form=form,
    )
    assert result.success and result.x == pytest.approx(p.x, abs=1e-4)


def test_an_exact_gradient_beside_differences_of_a_constraint_from_a_stray_zero():
    ball = {"type": "ineq", "fun": lambda x: 1 - x @ x}
    result = qn.minimize(
        lambda x: (x[0], np.array([1.0, 0])), [0.5, 1e-12], jac=True, constraints=ball
    )
    assert result.success and result.x == pytest.approx([-1, 0], abs=1e-5)


@over_seeds(40)
def test_degenerate_linear_programs(seed):
    rng = np.random.default_rng(seed)
    n = rng.integers(2, 12)
    A, b, c = rng.integers(-2, 3, (2 * n, n)), rng.integers(0, 2, 2 * n), rng.integers(-3, 4, n)
    result = qn.minimize(
        lambda x: (c @ x, c),
        rng.normal(size=n),
        jac=True,
        bounds=Bounds(-3, 3),
        constraints=LinearConstraint(A, ub=b),
    )
    assert result.success
    assert result.fun == pytest.approx(optimize.linprog(c, A, b, bounds=(-3, 3)).fun, abs=1e-7)


@both_forms
def test_the_least_eigenvalue(form):
    rng = np.random.default_rng(0)
    M = np.cov(rng.normal(size=(12, 40)))
    sphere = {"type": "eq", "fun": lambda x: x @ x - 1, "jac": lambda x: 2 * x}
    result = qn.minimize(
        lambda x: (x @ M @ x, 2 * M @ x),
        rng.normal(size=12),
        jac=True,
        constraints=sphere,
        form=form,
    )
    assert [result.fun, *result.multipliers] == pytest.approx([np.linalg.eigvalsh(M)[0]] * 2, 1e-5)


def test_full_steps_are_taken_along_a_curved_constraint():
    """Maratos's example, where each full step raises both f and the violation."""
    circle = {"type": "eq", "fun": lambda x: x @ x - 1, "jac": lambda x: 2 * x}
    result = qn.minimize(
        lambda x: (100 * (x @ x - 1) - x[0], 200 * x - [1, 0]),
        [np.cos(0.1), np.sin(0.1)],
        jac=True,
        constraints=circle,
        trace=True,
    )
    assert result.x == pytest.approx([1, 0], abs=1e-6) and result.nfev <= 15
    assert list(result.trace["alpha"][-2:]) == [1, 1]


@pytest.mark.parametrize("offset", [0, 1e9])
@over_seeds(10)
def test_an_ill_conditioned_problem_is_not_left_early(offset, seed):
    p = planted(seed, condition=1e8)
    result = qn.minimize(
        lambda x: (p.fun(x)[0] + offset, p.fun(x)[1]),
        p.x0,
        jac=True,
        bounds=p.bounds,
        constraints=as_objects(p, False),
    )
    assert result.success and result.x == pytest.approx(p.x, abs=1e-3)


def test_gtol_is_strict():
    p = planted(3, curved=True)
    given = {"jac": True, "bounds": p.bounds, "constraints": as_objects(p, True)}
    result = qn.minimize(p.fun, p.x0, gtol=1e-11, **given)
    assert result.success and result.x == pytest.approx(p.x, abs=1e-9)
    assert qn.minimize(p.fun, p.x0, gtol=1e-300, **given).reason == qn.Reason.PRECISION


@pytest.mark.parametrize("n, form", [(300, "cholesky"), (20_000, "limited")])
def test_a_portfolio(n, form):
    fun, x0, budget = portfolio(n)
    result = qn.minimize(fun, x0, jac=True, bounds=Bounds(0, 1), constraints=budget)
    assert result.success and result.form == form and abs(result.x.sum() - 1) <= 1e-8
    assert budget_residual(result.x, fun(result.x)[1]) < 1e-3


def test_many_variables_with_sparse_jacobians():
    """The nearest point to `a` on a ball, with one sum fixed, is known in closed form."""
    n = 100_000
    a = np.random.default_rng(0).normal(1, 1, n)
    ball = NonlinearConstraint(lambda x: x @ x, 0, n / 4, lambda x: sparse.csr_array([2 * x]))
    first = LinearConstraint(sparse.csr_array([np.arange(n) < 100], dtype=float), 0, 0)
    result = qn.minimize(
        lambda x: ((x - a) @ (x - a), 2 * (x - a)), np.zeros(n), jac=True, constraints=[ball, first]
    )
    expected = a - (np.arange(n) < 100) * a[:100].mean()
    expected *= np.sqrt(n / 4) / np.linalg.norm(expected)
    assert result.success and np.abs(result.x - expected).max() < 1e-4
