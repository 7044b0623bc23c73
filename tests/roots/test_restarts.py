"""A descent that begins at a point which has been evaluated before."""

import numpy as np

import qnfast as qn


def test_a_residual_that_is_undefined_at_its_second_visit():
    """Once the updates of a scalar B fail, the solve goes back to its best point."""
    seen = set()

    def fun(x):
        again = x.tobytes() in seen
        seen.add(x.tobytes())
        return np.full(2, np.nan) if again else x**2 + 1

    result = qn.root(fun, [1.0, 2.0], max_rank=3)
    assert not result.success
    np.testing.assert_array_equal(result.fun, result.x**2 + 1)
