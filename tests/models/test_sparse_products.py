"""The sparse solvers' compiled loops, against dense linear algebra."""

import numpy as np
import pytest
from scipy import sparse
from support import assert_close

from qnfast._models.saddle_point.compiled import normal_product
from qnfast._models.saddle_point.factor import Factor


def random_matrix(rng, m, n):
    return rng.normal(size=(m, n)) * (rng.random((m, n)) < 0.01)


@pytest.mark.parametrize("dtype", [np.int32, np.int64])
def test_a_normal_product_with_either_type_of_index(dtype):
    rng = np.random.default_rng(0)
    dense, d = random_matrix(rng, 300, 200), rng.normal(size=200)
    A = sparse.csr_array(dense)
    A.indices, A.indptr = A.indices.astype(dtype), A.indptr.astype(dtype)
    product, squares = normal_product(A, A.data, d)
    assert_close(product, dense.T @ dense @ d)
    assert_close(squares, d @ dense.T @ dense @ d)


def test_a_factor_takes_low_rank_terms_of_changing_rank():
    rng, m, n = np.random.default_rng(0), 150, 400
    dense, diagonal = random_matrix(rng, m, n), np.repeat([2.0, -1], [n, m])
    A = sparse.csr_array(dense)
    factor = Factor(A, lambda: None)
    assert factor.costs_at_most(np.inf, np.inf)
    for rank in (3, 0, 5):
        U, values = rng.normal(size=(rank, n)), rng.uniform(0.5, 2, rank)
        K = np.block([[U.T * values @ U, dense.T], [dense, np.zeros((m, m))]]) + np.diag(diagonal)
        v = rng.normal(size=n + m)
        expected = np.linalg.solve(K, v)
        factor.factor(A.data, diagonal)
        factor.add_low_rank(U, values)
        factor.solve_in_place(v)
        assert_close(v, expected)
