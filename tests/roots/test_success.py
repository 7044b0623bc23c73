"""`root` succeeds at roots and nowhere else, in any units."""

import zlib

import numpy as np
import pytest
from roots import systems
from scipy import optimize
from support import NOT_FINITE_IN_PLACES, Recorder, over_seeds

import qnfast as qn
from qnfast import Reason

pytestmark = NOT_FINITE_IN_PLACES
single = np.float32


def assert_finds(result, x, rtol=1e-7):
    assert result.success, result.message
    np.testing.assert_allclose(result.x, x, rtol=rtol)


@pytest.mark.parametrize("pattern", [False, True])
@over_seeds(100)
def test_planted_roots_in_any_units(pattern, seed):
    rng = np.random.default_rng(seed)
    fun, root, x0 = systems.planted(rng)
    fun, units = systems.in_other_units(fun, len(x0), rng)
    sparsity = np.ones((len(x0),) * 2) if pattern else None
    assert_finds(qn.root(fun, x0 * units, jac_sparsity=sparsity), root * units)


@pytest.mark.parametrize("keywords", [{}, {"restart": False}, {"method": "anderson"}], ids=str)
@over_seeds(40)
def test_no_success_without_a_root(keywords, seed):
    rng = np.random.default_rng(seed)
    fun, x0 = systems.rootless(rng)
    fun, units = systems.in_other_units(fun, len(x0), rng)
    assert not qn.root(fun, x0 * units, maxfun=1500, **keywords).success


@over_seeds(20)
def test_the_units_of_the_equations_do_not_change_the_path(seed):
    rng = np.random.default_rng(seed)
    fun, _, x0 = systems.planted(rng)
    rows = 2.0 ** rng.integers(-60, -30, len(x0))
    paths = [Recorder(lambda x, unit=unit: unit * fun(x)) for unit in (2.0**-30, rows)]
    for path in paths:
        qn.root(path, x0)
    assert np.array_equal(paths[0].points, paths[1].points)


@over_seeds(20)
def test_a_weak_acid(seed):
    rng = np.random.default_rng(seed)
    fun, truth = systems.weak_acid(rng)
    assert_finds(qn.root(fun, truth * rng.uniform(0.5, 2, 4)), truth)


@over_seeds(20)
def test_a_diode(seed):
    fun, truth = systems.diode(np.random.default_rng(seed))
    result = qn.root(fun, [0, 0])
    assert_finds(result, truth)
    assert "further start" not in result.message


@over_seeds(20)
def test_the_voltage_behind_a_diode_starts_tiny_and_grows(seed):
    rng = np.random.default_rng(seed)
    V, (R1, R2) = rng.uniform(1, 12), 10 ** rng.uniform(1, 4, 2)

    def diode(v):
        return 1e-14 * np.expm1(v / 0.025)

    drop = optimize.brentq(lambda v: v + (R1 + R2) * diode(v) - V, 0, 1, xtol=1e-15)
    result = qn.root(
        lambda v: np.array([v[0] - V, v[1]]) / [R1, R2] + diode(v[0] - v[1]) * np.array([1, -1]),
        [0, 0],
    )
    assert_finds(result, [V - R1 * diode(drop), R2 * diode(drop)])
    assert "further start" not in result.message


@over_seeds(20)
def test_a_root_far_smaller_than_x0(seed):
    root = 10 ** np.random.default_rng(seed).uniform(-13, -3)
    assert_finds(qn.root(lambda x: x * x - root**2, [1.0]), [root])


def test_a_tiny_root_of_a_logarithm_is_not_taken_for_zero():
    assert_finds(qn.root(lambda x: np.log(x) + 50, [1.0]), [np.exp(-50)])


@over_seeds(20)
def test_an_equation_in_small_units(seed):
    unit = 10 ** np.random.default_rng(seed).uniform(-30, -9)
    assert_finds(qn.root(lambda x: [x[0] - 1, unit * (x[1] ** 3 - 8)], [0, 1]), [1, 2])


@over_seeds(20)
def test_large_terms_that_cancel(seed):
    truth, L = np.random.default_rng(seed).uniform(1e-4, 1e-3, 2), np.array([2.0, 3.0])

    def force(u):
        return 2e9 * (np.hypot(L + u, u[::-1]) - L) / L

    assert_finds(qn.root(lambda u: force(u) - force(truth) * (1 + 1e-9), [0, 0]), truth, 1e-6)


@over_seeds(20)
def test_single_precision(seed):
    fun, root, x0 = systems.planted(np.random.default_rng(seed))
    assert_finds(qn.root(lambda x: fun(x.astype(single)).astype(single), x0), root, 1e-4)


@over_seeds(20)
def test_noise(seed):
    rng = np.random.default_rng(seed)
    (fun, root, x0), level = systems.planted(rng), 10 ** rng.uniform(-8, -6)

    def noisy(x):
        return fun(x) + level * np.random.default_rng(zlib.crc32(x)).normal(size=len(x))

    assert_finds(qn.root(noisy, x0), root, 100 * level)
    assert qn.root(noisy, x0, tol=1e-15).reason == Reason.PRECISION


@over_seeds(20)
def test_an_offset_in_x(seed):
    rng = np.random.default_rng(seed)
    (fun, root, x0), offset = systems.planted(rng), 10 ** rng.uniform(3, 9)
    result = qn.root(lambda x: fun(x - offset), x0 + offset)
    assert result.success and result.x - offset == pytest.approx(root, abs=1e-3)


@pytest.mark.parametrize("unit", [1, 1e-6, 1e-12])
def test_a_time_since_1970_in_an_equation_with_small_units(unit):
    result = qn.root(lambda x: unit * np.sinh((x - 1.7e9 - 3.3) / 5), [1.7e9])
    assert result.success and result.x - 1.7e9 == pytest.approx(3.3, abs=1e-3)


def test_x_scale_serves_a_huge_offset():
    result = qn.root(lambda x: np.expm1(x - 1e12) - 1, [1e12 - 2], x_scale=1)
    assert result.success and result.x[0] - 1e12 == pytest.approx(np.log(2), abs=1e-3)


@pytest.mark.parametrize("power", [2, 3, 5])
def test_a_multiple_root_at_zero_is_found_promptly(power):
    result = qn.root(lambda x: [x[0] ** power, x[1] ** 2 - 2], [1.0, 1.0])
    assert_finds(result, [0, np.sqrt(2)])
    assert result.nfev < 150


@pytest.mark.parametrize("bounds, most", [(None, 300), ([(0, None)] * 2, 60)])
@over_seeds(10)
def test_a_root_on_the_edge_of_the_domain(bounds, most, seed):
    """Without the bound, only a step that happens to round to 0 is quick."""
    x0 = np.random.default_rng(seed).normal(1, 1e-14, 2)
    result = qn.root(lambda x: [np.sqrt(x[0]), x[1] ** 2 - 2], x0, bounds=bounds)
    assert result.success and result.x == pytest.approx([0, np.sqrt(2)], abs=1e-15, rel=1e-7)
    assert result.nfev < most


@pytest.mark.parametrize(
    "fun",
    [lambda x: np.exp(-x), lambda x: 1 / x, lambda x: np.tanh(x) - 1],
    ids=["exp", "1/x", "tanh"],
)
def test_a_residual_that_only_decays(fun):
    result = qn.root(fun, [1.0])
    assert result.reason == Reason.FLAT and "decays" in result.message
    loose = qn.root(fun, [1.0], tol=1e-9)
    assert loose.success and abs(fun(loose.x[0])) <= 1e-9


@over_seeds(20)
def test_a_local_minimum_is_stationary(seed):
    """Two circles that do not meet come nearest on the line between their centres."""
    rng = np.random.default_rng(seed)
    rows, gap = 10 ** rng.uniform(-8, 8, 2), rng.uniform(3, 5)
    result = qn.root(
        lambda x: rows * [x @ x - 1, (x[0] - gap) ** 2 + x[1] ** 2 - 1], rng.uniform(1, 2, 2)
    )
    assert result.reason == Reason.LOCAL_MINIMUM
    assert abs(result.x[1]) < 0.01 and 1 <= result.x[0] <= gap - 1


def test_a_wrong_jacobian_is_no_local_minimum():
    result = qn.root(lambda x: x - 1, [3.0, 4.0], jac=lambda x: -np.eye(2))
    assert result.reason == Reason.WRONG_GRADIENT and "check any jac" in result.message


def test_a_root_from_a_further_start_says_so():
    def freudenstein_roth(x):
        """Its only root is (5, 4), and a valley with a local minimum lies below x[1] = 2."""
        y = x[1]
        return x[0] + np.array([((5 - y) * y - 2) * y - 13, ((y + 1) * y - 14) * y - 29])

    far, near = (qn.root(freudenstein_roth, x0) for x0 in ([5.0, -20.0], [4.0, 5.0]))
    assert_finds(far, [5, 4])
    assert_finds(near, [5, 4])
    assert "further start" in far.message and "further start" not in near.message


@pytest.mark.parametrize("pattern", [False, True])
@pytest.mark.parametrize("n", [5, 10, 20, 50])
def test_a_contradiction_is_not_lost_in_the_rounding_of_a_huge_x(n, pattern):
    """Heat enters an insulated rod, so there is no steady state."""
    result = qn.root(
        lambda u: np.diff(np.r_[u[0], u, u[-1]], 2) * n * n + 1,
        np.linspace(0, 1, n),
        jac_sparsity=systems.band(n) if pattern else None,
    )
    assert not result.success


def test_a_fixed_point_is_not_found_by_drifting():
    M = np.array([[0.5, 0.2, 0.3], [0.1, 0.6, 0.3], [0.3, 0.3, 0.4]])
    assert not qn.root(lambda v: [1, 2, 3] + M @ v - v, [0, 0, 0], method="anderson").success
    stuck = qn.root(lambda v: [1, 2, 3] + M @ v - v, [0, 0, 0], jac_sparsity=M, max_rank=3)
    assert stuck.status == 2 and stuck.nfev < 1000


@pytest.mark.parametrize("n", [100, 1000])
def test_a_shock_moves_to_its_boundary_layer(n):
    def burgers(u):
        return 0.02 * (n + 1) * np.diff(np.r_[1, u, -0.5], 2) - u * np.diff(np.r_[1, u])

    result = qn.root(burgers, np.linspace(1, -0.5, n), jac_sparsity=systems.band(n))
    assert result.success and result.nfev < 200 and result.x[3 * n // 4] > 0.99
    assert np.abs(burgers(result.x)).max() <= 1e-8


@over_seeds(20)
def test_full_steps_do_not_go_round_in_circles(seed):
    rng = np.random.default_rng(seed)
    (fun, truth), level = systems.diode(rng), rng.uniform(10, 500)
    assert_finds(qn.root(fun, [0, 0], line_search="none"), truth)
    assert_finds(qn.root(lambda x: np.exp(x) - level, [0], line_search="none"), [np.log(level)])


@pytest.mark.parametrize("offset, decimals", [(1e7, 16), (1.7e9, 16), (0, 4)])
@over_seeds(20)
def test_a_right_jacobian_is_not_blamed_for_an_offset_or_for_rounding(offset, decimals, seed):
    rng = np.random.default_rng(seed)
    A, x0 = rng.normal(size=(3, 3)), rng.normal(size=3)
    result = qn.root(
        lambda x: np.round(A @ np.sin(x - offset) + 10, decimals),
        x0 + offset,
        jac=lambda x: A * np.cos(x - offset),
    )
    assert not result.success and result.reason != Reason.WRONG_GRADIENT


@pytest.mark.parametrize("n", [1, 4])
@pytest.mark.parametrize("decay", [np.reciprocal, lambda x: np.exp(-x), lambda x: np.exp(-x * x)])
def test_a_residual_that_only_decays_is_given_up_soon(decay, n):
    result = qn.root(decay, np.linspace(1, 2, n))
    assert result.reason == qn.Reason.FLAT and result.nfev < 300


@pytest.mark.parametrize("level", [1e-13, 1e-20, 1e-60, 1e-100])
def test_a_root_far_down_a_decay_is_still_found(level):
    assert_finds(qn.root(lambda x: np.exp(-x) - level, [1.0]), [-np.log(level)])
    assert_finds(qn.root(lambda x: 1 / x - level, [1.0]), [1 / level])
