"""The objective is never called outside a constraint that is declared keep_feasible."""

import numpy as np
import pytest
from planted import over_forms_and_seeds, planted
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint
from support import finish, over_seeds

import qnfast as qn

DISC = NonlinearConstraint(lambda x: x @ x, -np.inf, 1, keep_feasible=True)


def inside_the_disc(x):
    assert np.all(np.sum(x * x, axis=-1) <= 1)
    return -(x @ [3, 4])


@over_forms_and_seeds(20, 4)
@pytest.mark.parametrize("jac", [True, None, "3-point"])
@pytest.mark.parametrize("curved", [False, True], ids=["linear", "curved"])
def test_planted_solutions_from_starts_outside(curved, jac, form, seed):
    p = planted(seed, curved=curved)
    rows = LinearConstraint(p.A, p.low - p.shift, p.high - p.shift, keep_feasible=True)
    if curved:
        rows = NonlinearConstraint(p.c, p.low, p.high, keep_feasible=True)

    def fun(x):
        c = p.c(x) if curved else p.A @ x
        assert np.all((rows.lb == rows.ub) | (rows.lb <= c) & (c <= rows.ub))
        return p.fun(x) if jac is True else p.fun(x)[0]

    result = qn.minimize(fun, p.x0, jac=jac, bounds=p.bounds, constraints=rows, form=form)
    assert result.success and result.x == pytest.approx(p.x, abs=1e-3)


def test_a_vertex_where_no_variable_can_move_alone():
    def fun(x):
        assert x.sum() <= 1
        return np.sum((x - [3, -1, -1]) ** 2)

    row = LinearConstraint(np.ones(3), ub=1, keep_feasible=True)
    for x0 in np.eye(3):
        result = qn.minimize(fun, x0, bounds=Bounds(0), constraints=row)
        assert result.success and result.x == pytest.approx([1, 0, 0], abs=1e-7)


def nearest_shares(t):
    """The projection on x >= 0, sum(x) <= 1."""
    level = ((np.cumsum(np.sort(t)[::-1]) - 1) / np.arange(1, len(t) + 1)).max()
    return np.maximum(t - max(level, 0), 0)


@pytest.mark.parametrize("jac", [None, "3-point"])
@pytest.mark.parametrize("offset", [0, 1e4])
@pytest.mark.parametrize("n", [2, 3, 8, 20])
@over_seeds(10)
def test_shares_of_a_budget_that_is_spent(n, offset, jac, seed):
    row = LinearConstraint(np.ones(n), ub=1, keep_feasible=True)
    t = np.random.default_rng(seed).uniform(-0.2, 1, n)

    def fun(x):
        assert row.A @ x <= 1 and x.min() >= 0
        return offset + np.sum((x - t) ** 2)

    x0 = np.eye(n)[0] if seed % 2 else np.full(n, 0.5 / n)
    result = qn.minimize(fun, x0, jac=jac, bounds=Bounds(0, 1), constraints=row)
    assert result.success and result.x == pytest.approx(nearest_shares(t), abs=1e-3)


@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.parametrize(("jac", "error"), [("2-point", 1e-5), ("3-point", 1e-7)])
def test_the_gradient_where_all_variables_are_tied(jac, error, vectorized):
    rising = LinearConstraint(np.diff(np.eye(6), axis=0), 0, keep_feasible=True)
    weights = np.arange(1.0, 7)

    def fun(x):
        assert np.all(np.diff(x) >= 0)
        return np.exp(x @ weights / 10)

    given = {"bounds": Bounds(0), "constraints": rising, "vectorized": vectorized, "maxiter": 0}
    result = qn.minimize_many(fun, np.zeros((2, 6)), jac=jac, **given)[1]
    assert result.jac == pytest.approx(weights / 10, abs=error)


@pytest.mark.parametrize("excess", [0, 1e-15, 1e-12, 1e-9])
@over_seeds(12)
def test_a_start_just_outside(excess, seed):
    v = np.random.default_rng(seed).normal(size=2)
    x0 = v / np.linalg.norm(v) * (1 + excess)
    result = qn.minimize(inside_the_disc, x0, constraints=DISC)
    assert result.success and result.x == pytest.approx([0.6, 0.8], abs=1e-4)


def test_only_the_rows_that_are_marked_are_kept():
    seen = []
    rows = NonlinearConstraint(lambda x: x**2, -np.inf, 1, keep_feasible=[True, False])
    result = qn.minimize(lambda x: seen.append(x) or -x.sum(), [0.5, 3], constraints=rows)
    assert result.x == pytest.approx([1, 1]) and list(np.max(seen, axis=0) > 1) == [False, True]


@pytest.mark.parametrize("x0", [[0.1, 0.1], [3, -2]])
def test_every_way_to_call(x0):
    given = {"constraints": DISC, "jac": "2-point"}
    results = [
        qn.minimize(inside_the_disc, x0, workers=map, **given),
        qn.minimize_many(inside_the_disc, [x0, x0], vectorized=True, **given)[1],
        finish(qn.Solver(x0, constraints=DISC), lambda x: (inside_the_disc(x), [-3, -4])),
    ]
    for result in results:
        assert result.success and result.x == pytest.approx([0.6, 0.8], abs=1e-5)


def test_f_is_not_called_where_they_cannot_be_met():
    nowhere = NonlinearConstraint(lambda x: x @ x, -np.inf, -1, keep_feasible=True)
    result = qn.minimize(inside_the_disc, [3.0, 4], constraints=nowhere)
    assert result.reason == qn.Reason.INFEASIBLE and result.nfev == 0 and np.isnan(result.fun)


def test_flags_that_do_not_fit_are_refused():
    rows = NonlinearConstraint(np.sin, 0, 1, keep_feasible=[True] * 3)
    with pytest.raises(ValueError, match="keep_feasible has 3 entries, for 2 rows"):
        qn.minimize(np.sum, [1.0, 1], constraints=rows)
