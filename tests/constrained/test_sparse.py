"""Large problems with sparse constraints, against closed forms and against the dense method."""

import numpy as np
import pytest
from scipy import optimize, sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

import qnfast as qn
from asv_bench.suite import sparse_fits
from asv_bench.suite.matrices import diagonal, eye
from asv_bench.suite.sparse_problems import PROBLEMS, difference


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_two_forms_agree(name):
    dense, limited = (
        qn.minimize(**PROBLEMS[name](150), jac=True, form=form) for form in ("cholesky", "limited")
    )
    assert dense.success and limited.success and limited.maxcv < 1e-9
    assert limited.fun == pytest.approx(dense.fun, rel=1e-8)


def assert_optimal(result, fun, x0, bounds, constraints):
    """The KKT conditions, for equations and bounds."""
    x, g = result.x, fun(result.x)[1]
    if isinstance(constraints, LinearConstraint):
        values, A = constraints.A @ x, constraints.A
    else:
        values, A = constraints.fun(x), constraints.jac(x)
    slopes = (g - A.T @ result.multipliers) / np.abs(g).max()
    assert np.abs(values - constraints.lb).max() < 1e-7
    assert np.abs(np.clip(slopes, x - bounds.ub, x - bounds.lb)).max() < 1e-3


@pytest.mark.parametrize("name", ["oscillator", "traffic"])
def test_the_calls_do_not_grow_with_the_grid(name):
    for n in (600, 1500, 4500):
        result = qn.minimize(**(problem := PROBLEMS[name](n)), jac=True)
        assert result.success and result.form == "limited"
        assert_optimal(result, **problem)
        assert result.nfev <= {"oscillator": 13, "traffic": 50}[name]


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_the_least_effort_that_moves_a_cart(unit):
    """From rest at 0 to rest at 1 in k Euler steps, it is 12 / (1 - 1 / k^2)."""
    k = 2000
    one, back = eye(k), eye(k, k=-1)
    motion = sparse.bmat([[one - back, -back / k, None], [None, one - back, -one / k * unit]])
    ends = sparse.csr_array(([1.0, 1], ([0, 1], [k - 1, 2 * k - 1])), (2, 3 * k))
    b, weights = np.r_[np.zeros(2 * k), 1, 0], np.repeat([0, 0, unit**2 / k], k)
    result = qn.minimize(
        lambda z: (weights @ z**2, 2 * weights * z),
        np.zeros(3 * k),
        jac=True,
        constraints=LinearConstraint(sparse.vstack([motion, ends]), b, b),
    )
    assert result.success and result.fun == pytest.approx(12 / (1 - k**-2), rel=1e-6)


def pooled(y):
    """The isotonic regression, by pooling adjacent violators."""
    blocks = []
    for value in y:
        blocks.append([value, 1])
        while len(blocks) > 1 and blocks[-2][0] / blocks[-2][1] > blocks[-1][0] / blocks[-1][1]:
            blocks[-2:] = [np.add(*blocks[-2:])]
    return np.concatenate([np.full(int(count), total / count) for total, count in blocks])


def test_an_isotonic_regression_with_every_row_twice():
    n = 2000
    y = np.linspace(0, 3, n) + np.random.default_rng(0).normal(size=n)
    rows = [LinearConstraint(difference(n), 0), LinearConstraint(-1e4 * difference(n), ub=0)]
    result = qn.minimize(
        lambda x: ((x - y) @ (x - y), 2 * (x - y)), np.zeros(n), jac=True, constraints=rows
    )
    assert result.success and result.x == pytest.approx(pooled(y), abs=1e-5)


def test_a_linear_program():
    rng = np.random.default_rng(0)
    A = sparse.csr_array(np.maximum(np.random.default_rng(0).uniform(-99, 1, (300, 500)), 0))
    c, b = rng.uniform(-1, 0.2, 500), rng.uniform(0.5, 1, 300)
    result = qn.minimize(
        lambda x: (c @ x, c),
        np.zeros(500),
        jac=True,
        bounds=Bounds(0, 2),
        constraints=LinearConstraint(A, ub=b),
    )
    assert result.success and result.form == "limited"
    assert result.fun == pytest.approx(optimize.linprog(c, A, b, bounds=(0, 2)).fun, rel=1e-8)


def test_a_demand_that_the_streets_cannot_carry():
    problem = PROBLEMS["traffic"](800) | {"bounds": Bounds(0, 0.3)}
    assert qn.minimize(**problem, jac=True).reason == qn.Reason.INFEASIBLE


@pytest.mark.parametrize(
    "constraint, form",
    [
        (LinearConstraint(np.eye(500), 0, 1), "limited"),
        (LinearConstraint(np.ones((500, 500)), 0, 1), "cholesky"),
        (LinearConstraint(np.eye(3, 500), 0, 1), "cholesky"),
        (NonlinearConstraint(np.sin, 0, 1, lambda x: diagonal(np.cos(x))), "limited"),
        (NonlinearConstraint(np.sin, 0, 1, finite_diff_jac_sparsity=eye(500)), "limited"),
        (NonlinearConstraint(np.sin, 0, 1), "cholesky"),
    ],
)
def test_the_form_follows_the_structure(constraint, form):
    result = qn.minimize(
        lambda x: (x @ x, 2 * x), np.zeros(500), jac=True, constraints=constraint, maxfun=1
    )
    assert result.form == form


def planted_on(A, equations, seed):
    """A strictly convex quadratic whose minimum on the rows of A is known."""
    rng, (m, n) = np.random.default_rng(seed), A.shape
    x, weights = rng.normal(size=n), rng.uniform(1, 5, n)
    active = equations | (rng.random(m) < 0.3)
    g, lower = A.T @ (active * rng.random(m)), A @ x - ~active * rng.random(m)
    return x, {
        "fun": lambda z: (1 + (g + weights * (z - x) / 2) @ (z - x), g + weights * (z - x)),
        "x0": np.zeros(n),
        "jac": True,
        "constraints": LinearConstraint(A, lower, lower if equations else np.inf),
    }


@pytest.mark.parametrize("equations", [True, False])
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(
    "rows",
    [
        lambda: sparse_fits.PATTERNS["random pairs"](2000).T,
        lambda: sparse_fits.PATTERNS["six full rows"](5000),
        lambda: sparse.csr_array(np.ones((3, 5000))),
    ],
    ids=["a factor that fills in", "long rows", "one long row three times"],
)
def test_awkward_patterns(rows, seed, equations):
    x, given = planted_on(rows(), equations, seed)
    result = qn.minimize(**given)
    assert result.success and result.x == pytest.approx(x, abs=1e-3)


def test_maxtime_ends_the_first_subproblem():
    _, given = planted_on(sparse_fits.PATTERNS["random pairs"](2000).T, False, 0)
    result = qn.minimize(**given, maxtime=1e-6)
    assert result.reason == qn.Reason.MAXTIME and result.nfev == 0


@pytest.mark.parametrize(("m", "n"), [(51_000, 20), (250_000, 10), (900_000, 20)])
def test_many_full_rows_in_few_variables_are_not_sparse(m, n):
    rows = LinearConstraint(np.random.default_rng(0).normal(size=(m, n)), -np.inf, 4)
    assert qn.minimize(np.sum, np.zeros(n), constraints=rows, maxfun=1).form == "cholesky"
