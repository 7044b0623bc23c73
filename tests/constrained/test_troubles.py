"""Conflicts, infeasibility, domains, and where functions may be called."""

import numpy as np
import pytest
from planted import as_objects, over_forms_and_seeds, planted
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint
from support import NOT_FINITE_IN_PLACES, over_seeds

import qnfast as qn

both_forms = pytest.mark.parametrize("form", ["cholesky", "limited"])
pytestmark = NOT_FINITE_IN_PLACES


def square(x):
    return x @ x, 2 * x


def ball(centre, radius, unit=1.0):
    return NonlinearConstraint(
        lambda x: unit * (x - centre) @ (x - centre),
        -np.inf,
        unit * radius**2,
        lambda x: 2 * unit * (x - centre),
    )


@over_seeds(30)
def test_bounds_are_never_left_and_linear_rows_are_kept_once_met(seed):
    p, points = planted(seed), []

    def fun(x):
        points.append(x)
        return p.fun(x)

    constraints = [*as_objects(p, False), ball(p.x + 1, 1 if seed % 2 else 4)]
    qn.minimize(fun, p.x0, jac=True, bounds=p.bounds, constraints=constraints)
    met = [np.all((p.low - 1e-9 <= p.c(x)) & (p.c(x) <= p.high + 1e-9)) for x in points]
    assert met[-1] and met == sorted(met) and np.all(np.array(points) >= p.bounds.lb)


@both_forms
def test_differences_stay_within_the_bounds(form):
    def inside(x):
        assert np.all((x >= 0) & (x <= [1, 1e-9, 1]))
        return x

    result = qn.minimize(
        lambda x: -inside(x) @ [2, 1, 1],
        np.zeros(3),
        bounds=Bounds(0, [1, 1e-9, 1]),
        constraints={"type": "ineq", "fun": lambda x: 1.25 - inside(x) @ x},
        form=form,
    )
    assert result.success and result.x == pytest.approx([1, 0, 0.5], abs=1e-4)


@both_forms
def test_conflicting_linear_rows_end_at_their_least_squares(form):
    rng = np.random.default_rng(0)
    A, b = rng.normal(size=(7, 3)), rng.normal(size=7)
    result = qn.minimize(
        square, np.ones(3), jac=True, constraints=[LinearConstraint(A, b, b)], form=form
    )
    least = np.linalg.lstsq(A, b, rcond=None)[0]
    gaps = np.abs(A @ least - b)
    assert (result.reason, result.status, result.success) == (qn.Reason.INFEASIBLE, 2, False)
    assert result.x == pytest.approx(least, abs=1e-4) and result.maxcv == pytest.approx(
        gaps.max(), 1e-3
    )
    assert f"row {gaps.argmax()} of constraints[0]" in result.message


@over_forms_and_seeds(20, 3)
def test_infeasible_in_any_units(form, seed):
    p, rng = planted(seed, curved=True), np.random.default_rng(seed)
    units = 10 ** rng.uniform(-4, 4, len(p.u))
    apart = [ball(p.x, 2, units[0]), ball(p.x + 9, 1)]
    result = qn.minimize(
        p.fun, p.x0, jac=True, constraints=as_objects(p, True, units) + apart, form=form
    )
    assert result.reason == qn.Reason.INFEASIBLE and result.nfev < 3000


@both_forms
def test_two_balls_apart_end_midway(form):
    result = qn.minimize(
        square, [3.0, 5], jac=True, constraints=[ball([0, 1], 1), ball([4, 1], 1)], form=form
    )
    assert result.reason == qn.Reason.INFEASIBLE and result.x == pytest.approx([2, 1], abs=1e-3)


@both_forms
def test_a_constraint_that_the_bounds_forbid(form):
    result = qn.minimize(
        square,
        np.zeros(5),
        jac=True,
        bounds=Bounds(-1, 1),
        constraints=LinearConstraint(np.ones(5), 6),
        form=form,
    )
    assert result.reason == qn.Reason.INFEASIBLE and list(result.x) == [1] * 5
    assert "where constraints is off" in result.message


def test_a_start_where_the_linearization_is_inconsistent():
    circle = NonlinearConstraint(lambda x: x @ x, 1, 1, lambda x: 2 * x)
    result = qn.minimize(square, np.zeros(3), jac=True, constraints=circle)
    assert result.success and result.fun == pytest.approx(1)


def test_the_example_of_waechter_and_biegler():
    both = NonlinearConstraint(lambda x: [x[0] ** 2 - x[1], x[0] - x[2]], [1, 0.5], [1, 0.5])
    result = qn.minimize(
        lambda x: x[0], [-2, 1, 1], bounds=Bounds([-np.inf, 0, 0]), constraints=both
    )
    assert result.success and result.x == pytest.approx([1, 0, 0.5], abs=1e-6)


def test_a_constraint_whose_gradient_vanishes_where_it_holds():
    point = NonlinearConstraint(lambda x: (x[0] - 1) ** 2, 0, 0, lambda x: [2 * (x[0] - 1), 0])
    result = qn.minimize(square, [3.0, 2.0], jac=True, constraints=point)
    assert result.reason != qn.Reason.INFEASIBLE and result.x == pytest.approx([1, 0], abs=1e-4)


@both_forms
def test_nan_in_a_constraint_shortens_the_step(form):
    product = {"type": "ineq", "fun": lambda x: np.log(x).sum(), "jac": lambda x: 1 / x}
    result = qn.minimize(
        lambda x: (x @ [1, 100], [1, 100]), [5.0, 5], jac=True, constraints=product, form=form
    )
    assert result.success and result.x == pytest.approx([10, 0.1], rel=1e-3)


@both_forms
def test_a_start_that_is_not_finite_names_the_function(form):
    fine, broken = ball(0, 9), {"type": "ineq", "fun": lambda x: np.sqrt(x)}
    result = qn.minimize(square, [1.0, -1], jac=True, constraints=[fine, broken], form=form)
    assert result.reason == qn.Reason.BAD_START and "row 1 of constraints[1]" in result.message
    result = qn.minimize(lambda x: np.nan, [1.0], constraints=fine, form=form)
    assert result.reason == qn.Reason.BAD_START and "fun gives" in result.message
    broken["jac"] = lambda x: np.full((2, 2), np.nan)
    result = qn.minimize(square, [1.0, 1], jac=True, constraints=broken, form=form)
    assert result.reason == qn.Reason.BAD_GRADIENT


def test_entropy_from_a_corner_where_it_is_undefined():
    a = np.arange(6.0)
    result = qn.minimize(
        lambda x: (x @ (np.log(x) + a), np.log(x) + 1 + a),
        np.eye(6)[0],
        jac=True,
        bounds=Bounds(0, 1),
        constraints=LinearConstraint(np.ones(6), 1, 1),
    )
    assert result.success and result.x == pytest.approx(np.exp(-a) / np.exp(-a).sum(), rel=1e-4)


@both_forms
def test_no_lower_bound(form):
    plane = LinearConstraint([1, 2, 3], 1, 1)
    result = qn.minimize(
        lambda x: (x[0], [1, 0, 0]), np.ones(3), jac=True, constraints=plane, form=form
    )
    assert result.reason == qn.Reason.UNBOUNDED


@both_forms
def test_a_wrong_gradient_is_no_success(form):
    result = qn.minimize(
        lambda x: (x @ x, 2 * x + [3, 0, -1]),
        np.ones(3),
        jac=True,
        constraints=ball(1, 5),
        form=form,
    )
    assert result.reason == qn.Reason.WRONG_GRADIENT


@over_seeds(20)
def test_a_wrong_jacobian_is_no_success(seed):
    p = planted(seed, n=8, curved=True)
    slip = np.random.default_rng(seed).normal(size=p.A.shape)
    wrong = NonlinearConstraint(p.c, p.low, p.high, lambda x: p.jac(x) + 0.2 * slip)
    result = qn.minimize(p.fun, p.x0, jac=True, bounds=p.bounds, constraints=wrong)
    assert not result.success or result.x == pytest.approx(p.x, abs=1e-4)


@both_forms
def test_a_jacobian_with_the_wrong_sign_is_not_infeasibility(form):
    disc = {"type": "ineq", "fun": lambda x: 1 - (x - 3) @ (x - 3), "jac": lambda x: 2 * (x - 3)}
    result = qn.minimize(square, [1.0, 0.5], jac=True, constraints=disc, form=form)
    assert result.reason == qn.Reason.WRONG_GRADIENT
