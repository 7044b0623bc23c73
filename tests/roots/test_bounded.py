"""`root` within bounds."""

import numpy as np
import pytest
from roots import systems
from support import Recorder, over_seeds

import qnfast as qn


@over_seeds(20)
def test_concentrations_stay_positive_from_a_far_start(seed):
    rng = np.random.default_rng(seed)
    balance, truth = systems.weak_acid(rng)
    fun = Recorder(balance)
    result = qn.root(fun, truth * 10 ** rng.uniform(-3, 3, 4), bounds=[(0, None)])
    assert result.success and np.min(fun.points) >= 0
    np.testing.assert_allclose(result.x, truth, rtol=1e-6)


@pytest.mark.parametrize(
    "keywords",
    [{}, {"restart": False}, {"method": "anderson"}, {"max_rank": 3}, {"line_search": "none"}],
    ids=str,
)
@over_seeds(40)
def test_no_evaluation_leaves_the_box(keywords, seed):
    """The root is inside, on a face or outside, and some variables are fixed."""
    rng = np.random.default_rng(seed)
    residual, root, x0 = systems.planted(rng)
    lower = root - rng.choice([1, 1, 1, 0, -0.1], len(root))
    upper = np.maximum(lower, root + rng.choice([1, 1, 0], len(root)))
    fun = Recorder(residual)
    result = qn.root(fun, x0, bounds=np.c_[lower, upper], maxfun=1000, **keywords)
    assert np.all((lower <= fun.points) & (fun.points <= upper))
    if result.success or not keywords:
        assert result.success == np.all(lower <= root)
    if result.success:
        np.testing.assert_allclose(result.x, root, rtol=1e-6)


def test_bounds_choose_the_root():
    for side in (-1, 1):
        result = qn.root(lambda x: x * x - 4, [0.0], bounds=[sorted([0, 5 * side])])
        assert result.success and result.x == pytest.approx([2 * side])


def test_a_root_beyond_a_bound_is_a_local_minimum_on_it():
    result = qn.root(lambda x: [x[0] + 1, x[1] - 2], [3.0, 3.0], bounds=[(0, None)])
    assert result.reason == qn.Reason.LOCAL_MINIMUM
    assert result.x == pytest.approx([0, 2], abs=1e-4)
