"""Starts whose sizes, or whose f, say nothing true of the problem's scales. No derivatives."""

from functools import partial

import numpy as np
import pytest
from scipy import optimize
from support import known_miss, over_seeds

import qnfast as qn
from asv_bench.suite import reliability


def at_least_zero(fun):
    return {"type": "ineq", "fun": fun}


@over_seeds(10)
def test_an_enclosing_circle_written_with_max(seed):
    result, right = reliability.enclosing_circle("millimetres", seed)
    assert right if result.success else result.reason == qn.Reason.KINK


def count_successes(trouble, seeds):
    """Asserts that every success is right."""
    outcomes = {seed: trouble(seed) for seed in seeds}
    assert not [seed for seed, (result, right) in outcomes.items() if result.success and not right]
    return sum(result.success for result, _ in outcomes.values())


@pytest.mark.parametrize("name", ["ten microns", "on a map"])
def test_a_circle_far_smaller_than_its_first_scales_has_no_false_success(name):
    assert count_successes(partial(reliability.enclosing_circle, name), range(140, 190)) >= 40


def test_a_circle_has_no_false_success_after_a_far_excursion(monkeypatch):
    monkeypatch.setitem(reliability.CIRCLES, "small, on a map", (5, [5e5, 4e6]))
    count_successes(partial(reliability.enclosing_circle, "small, on a map"), [144, 153, 161])


@pytest.mark.parametrize("unit", [1e-2, 1e-3])
def test_a_minimax_fit_to_small_data(unit):
    t = np.linspace(0, 1, 40)
    V, one = np.vander(t, 4), np.ones((40, 1))
    for rate in np.linspace(1, 2, 5):
        y = np.exp(rate * t)
        rows = np.block([[V, -one], [-V, -one]])
        least = optimize.linprog(np.eye(5)[4], rows, np.r_[y, -y], bounds=(None, None)).fun
        result = qn.minimize(
            lambda x: x[4],
            np.zeros(5),
            constraints=at_least_zero(lambda x, y=y: x[4] - abs(V @ x[:4] - unit * y)),
        )
        assert result.success and result.fun == pytest.approx(unit * least, rel=1e-3), rate


@pytest.mark.parametrize("width", [1e-3, 0.5])
def test_a_maximum_within_bounds_that_are_narrow_for_their_offset(width):
    result = qn.minimize(
        lambda x: -np.var(x),
        np.full(4, 1000.0),
        bounds=[(1000 - width, 1000 + width)] * 4,
        constraints={"type": "eq", "fun": lambda x: x.mean() - 1000},
    )
    assert result.success and result.fun == pytest.approx(-(width**2), rel=1e-5)


def test_the_largest_rectangle_in_an_ellipse_of_millimetres():
    for axes in np.random.default_rng(0).uniform(1e-3, 3e-3, (10, 2)):
        result = qn.minimize(
            lambda x: -4 * x[0] * x[1],
            [0, 0],
            constraints=at_least_zero(lambda x, axes=axes: 1 - np.sum((x / axes) ** 2)),
        )
        assert result.success and result.fun == pytest.approx(-2 * axes.prod(), rel=1e-5), axes


@pytest.mark.parametrize("side", [2, 2e6])
def test_points_leave_the_diagonal_of_a_square(side):
    i, k = np.triu_indices(4, 1)

    def gaps(x):
        points = x[:-1].reshape(4, 2)
        return np.sum((points[i] - points[k]) ** 2, axis=1) - x[-1] ** 2

    for first in np.linspace(0.03, 0.1, 8):
        x0 = side * np.r_[np.repeat(np.linspace(0.1, 0.4, 4), 2), first]
        result = qn.minimize(
            lambda x: -x[-1], x0, bounds=[(0, side)] * 9, constraints=at_least_zero(gaps)
        )
        assert result.success and -result.fun == pytest.approx(side, rel=1e-5), first  # the corners


@pytest.mark.parametrize("reach", np.linspace(1.2, 2.8, 5))
def test_a_straight_arm_bends_to_a_target_on_its_axis(reach):
    def miss(angles):
        return [np.cos(angles.cumsum()).sum() - reach, np.sin(angles.cumsum()).sum()]

    result = qn.minimize(
        lambda x: x @ x, np.zeros(3), bounds=[(-3, 3)] * 3, constraints={"type": "eq", "fun": miss}
    )
    assert result.success and np.abs(miss(result.x)).max() < 1e-6
    # The first angle decides the other two, as the sides of an isosceles triangle.
    first = np.linspace(-1, 1, 20_001) * np.arccos((reach**2 - 3) / (2 * reach)) * (1 - 1e-9)
    rest = reach - np.exp(1j * first)
    half = np.arccos(abs(rest) / 2)
    least = np.min(first**2 + (np.angle(rest) - half - first) ** 2 + 4 * half**2)
    assert result.fun == pytest.approx(least, rel=1e-5)


def test_an_infeasible_start_at_the_minimum_of_f_costs_few_gradients():
    calls = []
    for seed in range(5):
        y = np.linspace(0, 2, 20) + np.random.default_rng(seed).normal(0, 0.4, 20)
        isotonic = [
            max(min(y[a : b + 1].mean() for b in range(k, 20)) for a in range(k + 1))
            for k in range(20)
        ]
        result = qn.minimize(
            lambda x, y=y: np.sum((x - y) ** 2), y, constraints=at_least_zero(np.diff)
        )
        assert result.success and result.x == pytest.approx(isotonic, abs=1e-4), seed
        calls.append(result.nfev)
    assert np.median(calls) < 10 * 20


@pytest.mark.parametrize(
    ("name", "active", "seed"),
    [
        *((name, False, seed) for name in reliability.TRENDS for seed in range(10)),
        *(("kelvin", True, seed) for seed in range(10)),
    ],
)
def test_a_trend_in_collinear_coefficients_is_reached(name, active, seed):
    assert reliability.limited_trend(name, active, seed)[1]


@pytest.mark.parametrize("name", ["years", "serial days", "epoch seconds"])
def test_a_trend_at_its_limit_has_no_false_success(name, monkeypatch):
    monkeypatch.setitem(reliability.TRENDS, "serial days", (45_000 + np.arange(0.0, 360, 10), 2))
    assert count_successes(partial(reliability.limited_trend, name, True), range(50)) >= 20


@pytest.mark.parametrize(
    "name", ["kelvin", known_miss("epoch seconds", reason="the minimum is not confirmed")]
)
@over_seeds(3)
def test_a_trend_in_collinear_coefficients_is_a_success(name, seed):
    result, right = reliability.limited_trend(name, False, seed)
    assert result.success and right


def test_a_linear_program_far_from_its_start_takes_few_gradients():
    calls = []
    for seed in range(20):
        rng = np.random.default_rng(seed)
        A, b, c = rng.uniform(0.5, 5, (4, 6)), rng.uniform(2e4, 9e4, 4), rng.uniform(20, 80, 6)
        result = qn.minimize(
            lambda x, c=c: -c @ x,
            np.zeros(6),
            bounds=[(0, None)] * 6,
            constraints=at_least_zero(lambda x, A=A, b=b: b - A @ x),
        )
        assert result.success and result.fun == pytest.approx(optimize.linprog(-c, A, b).fun), seed
        calls.append(result.nfev)
    assert np.mean(calls) < 20 * 6


@over_seeds(10)
def test_a_concave_cost_ends_at_a_vertex_with_infinite_slopes(seed):
    rng = np.random.default_rng(seed)
    total, c = rng.uniform(500, 5000), rng.uniform(90, 130, 4)
    result = qn.minimize(
        lambda x: c @ x**0.6,
        [total / 4] * 4,
        bounds=[(0, None)] * 4,
        constraints={"type": "eq", "fun": lambda x: x.sum() - total},
    )
    assert result.success and np.sort(result.x) == pytest.approx([0, 0, 0, total], abs=1e-5)
