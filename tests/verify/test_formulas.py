"""The steps of differences, the scales and the count of progress, each without a solver."""

import numpy as np
import pytest
from scipy import optimize
from support import spd

from qnfast._verify.exposed import best_step, idle_steps, response, sizes_after, stiffness_of

seeds = pytest.mark.parametrize("seed", range(10))
EPSILON = np.finfo(float).eps


@seeds
@pytest.mark.parametrize("points", [1, 2])
def test_the_step_minimizes_the_error(seed, points):
    noise, curvature, span = 10 ** np.random.default_rng(seed).uniform([-16, -3, -3], [-6, 3, 3])

    def error(h):
        return noise / h + (curvature * h / 2 if points == 1 else curvature * h**2 / (6 * span))

    best = optimize.minimize_scalar(lambda u: np.log(error(np.exp(u))), bounds=(-40, 10))
    h = np.exp(best.x)
    assert best_step(noise, curvature, span, points) == pytest.approx((h, error(h)), 1e-4, 0)


@pytest.mark.parametrize("rounded", [np.float64, np.float32])
@pytest.mark.parametrize("points", [1, 2])
def test_the_stated_error_bounds_that_of_a_real_difference(rounded, points):
    def f(x):
        return rounded(np.exp(x)).astype(float)

    h, stated = best_step(2 * np.finfo(rounded).eps, np.e, 1, points)
    x = np.linspace(0.75, 1, 200)
    left = x - h * (points - 1)
    errors = abs((f(x + h) - f(left)) / (x + h - left) - np.exp(x))
    assert stated / 10 < errors.max() < stated


@pytest.mark.parametrize("unit", [1e-150, 1e-9, 1e9, 1e150])
@pytest.mark.parametrize("points", [1, 2])
def test_the_step_follows_the_units_of_x_and_not_those_of_f(unit, points):
    h = best_step(EPSILON, 3, 2, points)[0]
    assert best_step(EPSILON, 3 / unit**2, 2 * unit, points)[0] / unit == pytest.approx(h, 1e-12, 0)
    assert best_step(EPSILON * unit, 3 * unit, 2, points)[0] == pytest.approx(h, 1e-12, 0)


@seeds
def test_a_move_by_the_response_changes_a_parabola_by_about_the_level(seed):
    level, slope, curvature = 10 ** np.random.default_rng(seed).uniform(-8, 8, 3)
    move = response(level, slope, curvature)
    assert 0.499 * level < slope * move + curvature * move**2 / 2 < 1.501 * level


def test_nothing_known_gives_no_limit_to_the_response():
    assert response(1, 0, 0) == response(0, 1, 1) == np.inf


@pytest.mark.parametrize(
    ("start", "moves", "size"),
    [(1e-9, 1e-9, 1e-9), (np.sin(np.pi), 0.5, 0.5), (0, 1e6, 1e5), (0, 1e12, 1e6), (5, 1e6, 5)],
    ids=["small units", "stands for 0", "large units", "hardly an effect", "as it was given"],
)
def test_the_size_beside_a_large_variable(start, moves, size):
    sizes = sizes_after(np.array([start, 1e7]), np.array([moves, 1e7]))
    assert sizes == pytest.approx([size, 1e7], 1e-12, 0)


@seeds
def test_the_stiffness_is_a_lower_bound_in_any_units(seed):
    rng = np.random.default_rng(seed)
    B, (x, s), units = (
        spd(20, seed, 100),
        rng.normal(size=(2, 20)),
        2.0 ** rng.integers(-30, 30, 20),
    )
    y = B @ s
    stiffness, geometric = stiffness_of(x, y, s @ y)
    assert stiffness == pytest.approx((abs(x) @ abs(y)) ** 2 / (s @ y))
    assert 0 < geometric <= stiffness <= (abs(x) @ np.sqrt(np.diag(B))) ** 2
    assert stiffness_of(x * units, y / units, s @ y) == (stiffness, geometric)


def test_one_offset_hardly_inflates_the_geometric_stiffness():
    ones = np.ones(100)
    stiffness, geometric = stiffness_of(np.r_[1e9, ones[1:]], ones, 1)
    assert stiffness > 1e18 and 1e4 < geometric < 2e4


@pytest.mark.parametrize(
    ("norms", "idle"),
    [([8, 4, 2, 1], 0), ([1, 2, 1, 2, 1], 4), (0.9999 ** np.arange(50), 49), ([1, np.nan], 1)],
    ids=["falling", "cycling", "creeping", "undefined"],
)
def test_steps_are_idle_until_the_gradient_has_a_new_low(norms, idle):
    assert idle_steps(norms) == idle
