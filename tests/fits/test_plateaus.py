"""Fits that start where an exponential or a sigmoid has levelled off."""

import math

import numpy as np
import pytest
from support import NOT_FINITE_IN_PLACES, WITH_AND_WITHOUT

import qnfast as qn

pytestmark = NOT_FINITE_IN_PLACES

T = np.linspace(0, 4, 20)


def sigmoid(z):
    return (1 + np.tanh(z / 2)) / 2


MODELS = {  # the model, the true parameters, and the start for a given depth into the plateau
    "log rate": (lambda t, a, k: a * np.exp(-np.exp(k) * t), [2, -0.3], lambda d: [1, -d]),
    "log amplitude": (lambda t, a, k: np.exp(a - k * t), [0.7, 0.6], lambda d: [-d, 1]),
    "fast decay": (lambda t, a, k: a * np.exp(-k * (t + 1)), [4, 0.7], lambda d: [1, d]),
    "logistic": (lambda t, a, b: sigmoid(a + b * t), [-4, 2], lambda d: [d, 1]),
    "distant step": (lambda t, a, c: a * sigmoid(t - c), [3, 2], lambda d: [1, -d]),
    "distant peak": (lambda t, a, c: a * np.exp(-((t - c) ** 2)), [2, 1], lambda d: [1, 20 + d]),
}


@WITH_AND_WITHOUT
@pytest.mark.parametrize("name", MODELS)
def test_a_start_on_a_plateau_leads_to_the_true_parameters(name, exact):
    model, truth, start = MODELS[name]
    for depth in range(15, 61, 5):
        fit = qn.curve_fit(model, T, model(T, *truth), start(depth), jac="cs" if exact else None)
        assert fit.popt == pytest.approx(truth, rel=1e-4), depth


@pytest.mark.filterwarnings("ignore:The residuals do not depend on")
@pytest.mark.parametrize("sign", [1, -1])
def test_the_rate_of_an_amplitude_of_zero_is_not_sent_far(sign):
    """With the negative sign, the amplitude stays on its bound."""

    def residuals(p):
        return [p[0] * math.exp(p[1] * t) - sign * 2 * math.exp(-t) for t in T]

    result = qn.least_squares(residuals, [0, 0], bounds=([0, -np.inf], np.inf))
    assert result.x[0] == pytest.approx(1 + sign, abs=1e-6)
