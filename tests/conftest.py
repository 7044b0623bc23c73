"""Fixtures that several folders share."""

import numpy as np
import pytest
from scipy.special import expit


@pytest.fixture
def logistic():
    rng = np.random.default_rng(0)
    X = np.c_[np.ones(300), rng.normal(size=(300, 2)) * [1e3, 1e-2]]
    return X, (rng.random(300) < expit(X @ [0.3, 1e-3, -50])).astype(float)
