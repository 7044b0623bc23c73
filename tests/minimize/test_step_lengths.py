"""The first step stays near the start, and no step exceeds `max_step`."""

import io

import numpy as np
import pytest
from scipy import optimize, stats
from support import Convex, assert_stationary, finish

import qnfast as qn

ROSENBROCK = qn.problems.rosenbrock(4)


def visited(fun, x0, **keywords):
    points = []
    result = qn.minimize(lambda x: points.append(x.copy()) or fun(x), x0, jac=True, **keywords)
    return result, np.array(points)


@pytest.mark.parametrize("n", [3, 100, 3000])
@pytest.mark.parametrize("origin", [0, 20, 1000])
def test_the_nearest_well_is_found_wherever_the_origin_lies(n, origin):
    def wells(x):
        return -np.cos(x - origin).sum(), np.sin(x - origin)

    result, points = visited(wells, origin + np.random.default_rng(n).uniform(-1, 1, n))
    assert np.abs(points[1] - points[0]).max() < 1
    assert result.success and result.x == pytest.approx(np.full(n, origin), abs=1e-2)


def test_a_factor_beside_a_large_level_does_not_cross_its_pole():
    def fun(p):
        level, factor = p
        r, q = level / 100 - 1.5, np.log(abs(factor))
        return r * r + 10 * q * q + factor, np.array([r / 50, 20 * q / factor + 1])

    result, points = visited(fun, [50.0, 2.0])
    assert_stationary(result, fun)
    assert points[:, 1].min() > 0


@pytest.mark.parametrize("seed", range(5))
def test_a_threshold_is_not_led_to_the_edge_of_the_data(seed):
    """There a Weibull's likelihood has a pole, for shapes under 1."""
    data = 500 + 80 * np.random.default_rng(seed).weibull(2.2, 120)

    def deviance(p):
        return -stats.weibull_min.logpdf(data, *p).sum()

    result = qn.minimize(deviance, [1, 0.8 * data.min(), data.std()])
    near_the_truth = optimize.minimize(deviance, [2.2, 500, 80], method="Nelder-Mead")
    assert result.success and result.fun == pytest.approx(near_the_truth.fun, abs=1e-4)


def test_x_scale_is_the_unit_of_the_first_step():
    _, points = visited(lambda x: (x @ x, 2 * x), [3e3, 4e3], x_scale=1e3)
    assert points[0] - points[1] == pytest.approx([675, 900])


def assert_within(points, max_step):
    """Each point is near some earlier one, since that is the iterate."""
    for k in range(1, len(points)):
        assert (np.abs(points[:k] - points[k]) / max_step).max(axis=1).min() <= 1 + 1e-9, k


@pytest.mark.parametrize("bounds", [None, [(-2, 0.8)]])
@pytest.mark.parametrize("max_step", [0.05, np.array([0.02, np.inf, 0.1, 0.1])])
@pytest.mark.parametrize(
    "keywords",
    [
        {},
        {"method": "l-bfgs-b"},
        {"method": "sr1"},
        {"method": "rbfgs"},
        *({"line_search": name} for name in ("goldstein", "armijo", "exact", "imperfect")),
    ],
)
def test_every_search_keeps_to_max_step(keywords, max_step, bounds):
    fun, x0 = ROSENBROCK.fun_and_grad, np.array([0.5, -1, 0, 0.5])
    result, points = visited(fun, x0, max_step=max_step, bounds=bounds, **keywords)
    assert_within(points, max_step)
    free = qn.minimize(fun, x0, jac=True, bounds=bounds)
    assert result.success and result.x == pytest.approx(free.x, abs=1e-3)


def test_the_way_off_a_saddle_keeps_to_it():
    def saddle(x):
        return x[0] ** 2 + (x[1] ** 2 - 1) ** 2, np.array([2 * x[0], 4 * x[1] * (x[1] ** 2 - 1)])

    result, points = visited(saddle, [0.0, 0.0], max_step=0.003)
    assert_within(points, 0.003)
    assert result.success and np.abs(result.x) == pytest.approx([0, 1], abs=1e-4)


def test_a_diagnosis_keeps_to_it():
    result, points = visited(lambda x: (x @ x, -2 * x), [1e3, 2e3], max_step=1e-4)
    assert_within(points, 1e-4 * (1 + 1e-6))
    assert result.reason == qn.Reason.WRONG_GRADIENT


@pytest.mark.parametrize("max_step", [1e-4, 1e-8, 1e-12, 1e-20])
@pytest.mark.parametrize("offset", [0, 1e6])
def test_short_steps_are_not_taken_for_convergence(max_step, offset):
    result, _ = visited(lambda x: (offset + x @ x, 2 * x), [3, 4], max_step=max_step, maxiter=300)
    assert not result.success


def test_a_saved_solver_keeps_to_it():
    fun, file = Convex(5), io.BytesIO()
    qn.Solver(fun.x0, max_step=0.01).save(file)
    file.seek(0)
    expected = qn.minimize(fun, fun.x0, jac=True, max_step=0.01)
    assert finish(qn.Solver.load(file), fun).nit == expected.nit > 30


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"max_step": 0}, "max_step must be positive"),
        ({"max_step": np.nan}, "max_step must be finite"),
        ({"max_step": [1, 2, 3]}, "max_step must be a scalar or have shape"),
        ({"max_step": 1, "constraints": {"type": "eq", "fun": sum}}, "max_step does not apply"),
    ],
)
def test_errors(keywords, message):
    with pytest.raises(ValueError, match=message):
        qn.minimize(lambda x: x @ x, [1.0, 2.0], **keywords)
