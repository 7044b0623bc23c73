"""Sparse and wide fits, against dense linear algebra."""

import tracemalloc

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator
from support import over_seeds

import qnfast as qn
from asv_bench.suite.matrices import eye
from asv_bench.suite.sparse_fits import PATTERNS, problem, stack
from qnfast._models.saddle_point import iterative


def fit(A, b, **keywords):
    return qn.least_squares(lambda x: A @ x - b, np.zeros(A.shape[1]), lambda x: A, **keywords)


def least_cost(A, b):
    U, values, _ = np.linalg.svd(A, full_matrices=False)
    U = U[:, values > 1e-13 * values[0]]
    return np.sum((b - U @ (U.T @ b)) ** 2) / 2


def with_condition(rng, m, n, condition):
    U, V = (np.linalg.qr(rng.normal(size=(k, min(m, n))))[0] for k in (m, n))
    return U / np.geomspace(1, condition, min(m, n)) @ V.T


@pytest.fixture(params=["as it pays", "always factored"])
def either_way(request, monkeypatch):
    if request.param == "always factored":
        monkeypatch.setattr(
            iterative.ConjugateGradients,
            "_factor_pays",
            lambda self, *_: self.factor.costs_at_most(np.inf, np.inf),
        )


@pytest.mark.usefixtures("either_way")
@pytest.mark.parametrize("n", [500, 5000, 20_000])
@over_seeds(6)
def test_a_few_long_rows(seed, n):
    rng = np.random.default_rng(seed)
    A = rng.random((8, 1 + seed)) @ rng.random((1 + seed, n)) if seed % 2 else rng.random((6, n))
    b = A @ rng.random(n) + rng.normal(size=len(A))
    result = fit(sparse.csr_array(A), b)
    assert result.success and result.cost == pytest.approx(least_cost(A, b), rel=1e-8, abs=1e-12)


@pytest.mark.usefixtures("either_way")
@pytest.mark.parametrize("n", [200, 12_000, 100_000])
def test_parts_and_their_total(n):
    result = fit(PATTERNS["parts and their total"](n), np.r_[np.ones(n), n / 2])
    assert result.success and result.cost == pytest.approx((n / 2) ** 2 / (n + 1) / 2)


@pytest.mark.usefixtures("either_way")
@pytest.mark.parametrize("cubic", [0, 0.1])
@pytest.mark.parametrize("name", PATTERNS)
@over_seeds(3)
def test_each_pattern(name, cubic, seed):
    A = PATTERNS[name](300)
    fun, x0, jac = problem(A, cubic, seed)
    result, least = qn.least_squares(fun, x0, jac), least_cost(A.toarray(), -fun(x0))
    assert result.success and result.cost == pytest.approx(least, rel=1e-7, abs=1e-20)


@pytest.mark.parametrize("name", ["chain", "image, light smoothing", "surface from its slopes"])
def test_thousands_of_bounds_are_found_in_a_few_iterations(name):
    A = PATTERNS[name](5000)
    result = fit(A, A @ np.random.default_rng(0).normal(0, 2, A.shape[1]), bounds=(-0.2, 0.2))
    slopes = A.T @ result.fun
    pushing = np.where(result.x == -0.2 * np.sign(slopes), 0, slopes)
    assert (
        result.success and result.nit < 15 and np.abs(pushing).max() < 1e-5 * np.abs(slopes).max()
    )


@pytest.mark.parametrize("condition", [1e3, 1e6, 1e8])
def test_an_ill_conditioned_matrix(condition):
    rng = np.random.default_rng(0)
    A, b = with_condition(rng, 150, 110, condition), rng.normal(size=150)
    result = fit(sparse.csr_array(A), b)
    assert result.success and result.cost == pytest.approx(least_cost(A, b))


def test_a_step_that_was_not_solved_for_is_no_success(monkeypatch):
    monkeypatch.setattr("qnfast._solvers.least_squares.sparse.MOST_SWEEPS", 0)
    result = fit(PATTERNS["chain"](200), np.ones(399), tr_solver="lsmr")
    assert result.reason == qn.Reason.NO_PROGRESS and not result.success


def peak_bytes(action):
    tracemalloc.start()
    try:
        return action(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_a_pattern_that_would_fill_in_is_not_factored():
    A = PATTERNS["random pairs"](20_000)
    b = np.random.default_rng(0).normal(size=A.shape[0])
    result, peak = peak_bytes(lambda: fit(A, b))
    assert result.success and np.abs(A.T @ result.fun).max() < 1e-4 and peak < 1e8


def test_maxtime_ends_a_linear_solve():
    """Here that would take thousands of products."""
    A, products = PATTERNS["chain"](20_000), []
    operator = aslinearoperator(A)
    operator._matvec = lambda v: products.append(None) or A @ v
    result = qn.least_squares(
        lambda x: A @ x - 1, np.zeros(20_000), lambda x: operator, maxtime=0.02
    )
    assert result.reason == qn.Reason.MAXTIME and result.nfev == 1 and len(products) < 1000


@pytest.mark.parametrize("condition", [1, 1e5, 1e10])
@pytest.mark.parametrize(("m", "n"), [(1, 600), (30, 600), (10, 50_000)])
def test_few_residuals_in_many_variables(m, n, condition):
    rng = np.random.default_rng(m)
    A, b = with_condition(rng, m, n, condition), rng.normal(size=m)
    result, peak = peak_bytes(lambda: fit(A, b))
    assert result.success and result.cost < 1e-10 and np.array_equal(result.jac, A)
    assert peak < 8 * n * (10 * m + 100)


@over_seeds(3)
def test_a_wide_fit_by_differences_within_bounds(seed):
    """The first residual cannot be met, and is least with its variables on their bounds."""
    rng = np.random.default_rng(seed)
    A = np.r_[[np.arange(600) < 50], rng.normal(size=(4, 600))]
    b = np.r_[100, rng.normal(size=4)]
    result = qn.least_squares(lambda x: A @ np.sinh(x) - b, np.full(600, 0.1), bounds=(-1, 1))
    assert result.success and result.cost == pytest.approx((100 - 50 * np.sinh(1)) ** 2 / 2)


def test_a_wide_fit_leaves_a_saddle():
    def fun(x):
        return [x[0] * x[1] - x[0] - x[1] + 3, x[2:].sum() - 1]

    result = qn.least_squares(fun, np.ones(600))
    assert result.success and result.cost < 1e-20


@over_seeds(20)
def test_columns_are_grouped_as_by_the_greedy_rule(seed):
    rng = np.random.default_rng(seed)
    pattern = rng.random((30, 40)) < rng.choice(
        [0.03, 0.1, 0.5, 1], (30, 1), p=[0.6, 0.3, 0.08, 0.02]
    )
    groups = []
    for column in pattern.T:
        free = [rows for rows in groups if not (rows & column).any()]
        if free:
            free[0] |= column
        else:
            groups.append(column.copy())
    A = pattern * rng.normal(size=pattern.shape)
    result = qn.least_squares(lambda x: A @ x - 1, np.ones(40), "cs", jac_sparsity=A, max_nfev=1)
    assert result.nfev == 1 + len(groups) and result.jac.toarray() == pytest.approx(A)


def test_a_million_columns_that_share_a_row_are_grouped():
    pattern = stack(eye(10**6), np.ones((1, 10**6)))
    result = qn.least_squares(
        lambda x: pattern @ x - 1, np.ones(10**6), jac_sparsity=pattern, maxfun=3
    )
    assert result.reason == qn.Reason.MAXFUN
