"""The sparse factor and its predicted cost, against dense linear algebra and known fills."""

import numpy as np
import pytest
from scipy import sparse
from support import assert_close

from asv_bench.suite import sparse_fits
from qnfast._models.saddle_point.factor import Factor


def counted(A):
    factor = Factor(A, lambda: None)
    assert factor.costs_at_most(np.inf, np.inf)
    return factor


@pytest.mark.parametrize("seed", range(40))
def test_solutions_on_random_patterns(seed):
    rng = np.random.default_rng(seed)
    m, n = rng.integers(1, 200, 2)
    dense = rng.normal(size=(m, n)) * (rng.random((m, n)) < rng.choice([0, 0.01, 0.05, 0.5, 1]))
    dense[: seed % 3] = 1
    A, v = sparse.csr_array(dense), rng.normal(size=n)
    factor = counted(A)
    for _ in range(2):
        P, N = rng.uniform(0.1, 10, n), rng.uniform(0.1, 10, m)
        factor.factor(A.data, np.r_[P, -N])
        assert_close(factor.solve(v), np.linalg.solve(np.diag(P) + dense.T / N @ dense, v))


@pytest.mark.parametrize("name", ["tree", "parts and their total"])
def test_a_graph_without_cycles_has_no_fill(name):
    A = sparse_fits.PATTERNS[name](3000)
    assert counted(A).fill == A.nnz


def test_a_grid_fills_in_no_more_than_by_nested_dissection():
    A = sparse_fits.grid(100, 2)
    assert counted(A).fill < A.nnz + 31 / 4 * 100**2 * np.log2(100)


def test_a_prediction_pauses_and_goes_on():
    A = sparse_fits.PATTERNS["random pairs"](1000)
    factor, work = Factor(A, lambda: None), counted(A).work
    assert not factor.costs_at_most(np.inf, 1e3) and not factor.costs_at_most(work / 100, np.inf)
    assert factor.fill == 0 and not factor.costs_at_most(work - 1, np.inf)
    assert factor.costs_at_most(work, np.inf) and factor.work == work


def test_a_factorization_can_be_interrupted():
    def watch():
        calls.append(None)
        if len(calls) == last:
            raise KeyboardInterrupt

    A, calls, last = sparse_fits.PATTERNS["random pairs"](1000), [], 0
    factor, diagonal = Factor(A, watch), np.repeat([1.0, -1], A.shape[::-1])
    factor.costs_at_most(np.inf, np.inf)
    last = len(calls) + 2
    with pytest.raises(KeyboardInterrupt):
        factor.factor(A.data, diagonal)
    factor.factor(A.data, diagonal)
    z = factor.solve(v := np.cos(np.arange(1000)))
    assert_close(z + A.T @ (A @ z), v)
