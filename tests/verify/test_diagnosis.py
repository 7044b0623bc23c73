"""The diagnosis of a stall, on functions whose noise, kinks and derivatives are known."""

import zlib

import numpy as np
import pytest

from qnfast._verify.diagnosis import diagnose

seeds = pytest.mark.parametrize("seed", range(10))


def line(seed):
    rng = np.random.default_rng(seed)
    x = rng.uniform(1, 2, 3)
    return x, (x + 1e-4 * rng.uniform(0.3, 1, 3)) - x


def noise_at(x):
    return np.random.default_rng(zlib.crc32(x)).normal()


@seeds
@pytest.mark.parametrize("centred", [True, False])
def test_a_smooth_function_has_its_derivatives(seed, centred):
    x, h = line(seed)
    (found,), rounds_x = diagnose(lambda x: np.exp(x).sum(), x, h, centred)
    assert found["slope"] == pytest.approx(np.exp(x) @ h, rel=1e-9)
    assert found["second"] == pytest.approx(np.exp(x) @ h**2, rel=1e-4)
    assert found["noise"] < 1e-14 and not (found["kink"] or rounds_x)


@seeds
@pytest.mark.parametrize("level", [1e-12, 1e-8, 1e-4])
def test_noise_is_measured_for_each_function(seed, level):
    x, h = line(seed)
    (noisy, clean), _ = diagnose(lambda x: [x @ x + level * noise_at(x), x @ x], x, h)
    assert 0.3 * level < noisy["noise"] < 5 * level and clean["noise"] < 1e-14


def test_noise_is_never_taken_for_a_kink():
    for seed in range(500):
        (found,), _ = diagnose(lambda x: x @ x + 1e-5 * noise_at(x), *line(seed))
        assert not found["kink"], seed


@seeds
@pytest.mark.parametrize("decimals", [4, 5, 7])
def test_rounded_values_are_noise(seed, decimals):
    (found,), _ = diagnose(
        lambda x: np.round(np.sin(x[0]) + x[1], decimals), *line(seed), True, 128
    )
    assert not found["kink"] and found["noise"] > 0.05 * 10.0**-decimals


@seeds
@pytest.mark.parametrize("steps_away", [0, 1e-3, 0.4, 1.5])
def test_a_kink_is_shown_through_noise(seed, steps_away):
    x, h = line(seed)
    corner = (x + steps_away * h).sum()
    (found,), _ = diagnose(lambda x: abs(x.sum() - corner) + x @ x + 1e-11 * noise_at(x), x, h)
    assert found["kink"]


@seeds
@pytest.mark.parametrize("width", [1e-4, 1e-5, 1e-7, 1e-9])
def test_a_narrow_valley_is_neither_a_kink_nor_noise(seed, width):
    x, h = line(seed)
    (found,), _ = diagnose(lambda p: np.hypot(1, (p[0] - x[0]) / width), x, h)
    assert not found["kink"] and found["noise"] < 1e-9
    assert found["second"] == pytest.approx((h[0] / width) ** 2, rel=0.1)


@seeds
def test_the_rounding_of_x_is_found(seed):
    assert diagnose(lambda x: np.exp(x.astype("f4").astype(float)).sum(), *line(seed))[1]


def test_a_longer_line_follows_where_nothing_has_changed():
    x, h = line(0)
    (constant, coarse), _ = diagnose(lambda x: [1.0, 1e13 + x.sum()], x, h, True, 128)
    assert constant["constant"] and not coarse["constant"]
    assert coarse["slope"] == pytest.approx(h.sum(), rel=0.2)


def test_a_shorter_line_follows_one_that_leaves_the_domain():
    x, h = line(0)
    (near, beyond), _ = diagnose(
        lambda p: [p @ p if p[0] < x[0] + 1e-5 else np.nan, p @ p if p[0] <= x[0] else np.nan], x, h
    )
    assert near["slope"] == pytest.approx(2 * x @ h, rel=1e-6) and beyond["spacing"] == 0
