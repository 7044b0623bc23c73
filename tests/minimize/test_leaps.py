"""A long step is not trusted onto a plateau, nor into cancellation."""

import numpy as np
import pytest
from scipy import special
from support import NOT_FINITE_IN_PLACES, WITH_AND_WITHOUT, Recorder, over_seeds

import qnfast as qn

pytestmark = NOT_FINITE_IN_PLACES


@over_seeds(20)
@pytest.mark.parametrize("keywords", [{}, {"gtol": 1e-5}, {"method": "l-bfgs-b"}], ids=str)
def test_a_log_variance_stays_off_its_plateau(keywords, seed):
    rng = np.random.default_rng(seed)
    Y = 0.01 * (rng.standard_normal((15, 1)) + rng.standard_normal((15, 5)))
    within = np.sum((Y - Y.mean(1, keepdims=True)) ** 2)
    between = 5 * np.sum((Y.mean(1) - Y.mean()) ** 2)

    def f(p):
        e, t = np.exp(p[0]), np.exp(p[0]) + 5 * np.exp(p[1])
        return 0.5 * (60 * np.log(e) + within / e + 15 * np.log(t) + between / t)

    result = qn.minimize(f, [0.0, 0.0], **keywords)
    exact = np.log([within / 60, (between / 15 - within / 60) / 5])
    assert result.success and result.x == pytest.approx(exact, abs=1e-3)


@pytest.mark.parametrize("garbage", [lambda x: -1e6, lambda x: -1e6 * (2 + np.sin(1e9 * x))])
@pytest.mark.parametrize("keywords", [{}, {"maxiter": 1}], ids=["success", "failure"])
def test_an_erratic_value_is_not_believed(garbage, keywords):
    def fun(x):
        e = x[0] - 15
        return (garbage(x[0]), [0.0]) if x[0] > 40 else (np.hypot(1, e), [e / np.hypot(1, e)])

    recorder = Recorder(fun)
    result = qn.minimize(recorder, [1.0], jac=True, **keywords)
    assert min(recorder.values) <= -1e6
    assert result.fun == min(f for f in recorder.values if f > 0)
    assert result.success != bool(keywords) and abs(result.x[0] - 15) < (13 if keywords else 1e-4)


@pytest.mark.parametrize("method", [None, "fletcher-switch"])
@over_seeds(40)
def test_a_step_of_a_few_roundings_needs_no_neighbour(method, seed):
    """Its neighbour would be the same point, and would seem to refute a true decrease."""
    shift, x0 = np.random.default_rng(seed).normal(size=(2, 4))
    recorder = Recorder(lambda x: (np.abs(x - shift).sum(), np.sign(x - shift)))
    result = qn.minimize(recorder, x0, jac=True, method=method, maxiter=300)
    assert result.fun == min(recorder.values) and result.x == pytest.approx(shift, abs=1e-6)


def test_a_true_cliff_is_descended():
    def fun(x):
        step = special.expit(4 * (x[0] - 8))
        f = 1e-4 * (x[0] - 12) ** 2 - 1e3 * step
        return f, 2e-4 * (x - 12) - 4e3 * step * (1 - step)

    result = qn.minimize(fun, [0.0], jac=True)
    assert result.success and result.fun == pytest.approx(-1e3, abs=1e-3)


@WITH_AND_WITHOUT
@pytest.mark.parametrize("n", [1, 2, 4])
def test_a_fall_to_the_bounds_is_believed(n, exact):
    x0, box = np.linspace(0.01, 0.1, n), [(-30, 20)] * n
    result = qn.minimize(lambda x: -x @ x, x0, jac=exact and (lambda x: -2 * x), bounds=box)
    assert result.success and np.all(result.x == 20) and result.nit <= n and result.nfev < 50


@pytest.mark.parametrize("method", [None, "l-bfgs"])
@over_seeds(10)
def test_a_well_is_found_from_far_out_on_its_tail(seed, method):
    x0 = np.random.default_rng(seed).uniform(-2, 2, 12)
    result = qn.minimize(lambda x: -np.exp(-2 * (x - 0.5) @ (x - 0.5)), x0, method=method)
    assert result.success and result.x == pytest.approx(np.full(12, 0.5), abs=1e-4)
