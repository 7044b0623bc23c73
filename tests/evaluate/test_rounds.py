"""Rounds of differences whose points are evaluated together."""

import numpy as np
import pytest

import qnfast as qn
from asv_bench.suite.matrices import eye


@pytest.mark.parametrize("seed", range(3))
def test_a_vectorized_system_may_turn_to_central_differences(seed):
    """One very short section of a power line makes forward differences too rough."""
    resistances = np.random.default_rng(seed).uniform(0.01, 0.03, 6)
    resistances[3] = 1e-12

    def power(v):
        return v * np.diff(np.diff(v, prepend=1) / resistances, append=0)

    loads = power(1 - np.cumsum(resistances * np.linspace(0.6, 0.1, 6)))
    alone = qn.root(lambda v: power(v) - loads, np.ones(6))
    batch = qn.root_many(lambda v: power(v) - loads, np.ones((2, 6)), vectorized=True)
    np.testing.assert_array_equal(batch.x, [alone.x, alone.x])
    np.testing.assert_array_equal(batch.nfev, alone.nfev)


def test_a_sparse_fit_takes_workers():
    arguments = lambda x: x * x - 2, np.ones(600)
    alone = qn.least_squares(*arguments, jac_sparsity=eye(600))
    mapped = qn.least_squares(*arguments, jac_sparsity=eye(600), workers=map)
    assert mapped.success
    np.testing.assert_array_equal(mapped.x, alone.x)
