"""`root` where updates and forward differences are too rough: fine grids, and shared huge terms."""

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import spsolve
from support import NOT_FINITE_IN_PLACES, Recorder

import qnfast as qn
from asv_bench.suite.matrices import bands, diagonal

pytestmark = NOT_FINITE_IN_PLACES


def transport(m, wind=0.0):
    """Diffusion and upwind convection on the unit square."""
    line = bands([-1.0, 2.0, -1.0], [-1, 0, 1], (m, m)) * (m + 1) ** 2
    upwind = bands([-1.0, 1.0], [-1, 0], (m, m)) * (m + 1)
    return sparse.csr_array(sparse.kronsum(line + wind * upwind, line))


@pytest.mark.parametrize(("wind", "unit"), [(0, 1), (0, -1e-12), (0, 1e8), (30, 1)])
def test_a_fine_grid_needs_no_pattern(wind, unit):
    A = transport(72, wind)
    u = np.zeros(A.shape[0])
    result = qn.root(lambda v: unit * (A @ v - 5 * np.exp(v)), u)
    for _ in range(6):
        u = u - spsolve(A - diagonal(5 * np.exp(u)), A @ u - 5 * np.exp(u))
    assert result.success and result.nfev < 1200 and "further start" not in result.message
    np.testing.assert_allclose(result.x, u, atol=1e-7)


def test_a_far_root_takes_few_inexact_steps():
    A, load = transport(20), np.full(400, 1e5)
    result = qn.root(lambda v: A @ v - load, np.zeros(400), max_rank=5)
    assert result.success and result.nfev < 500
    np.testing.assert_allclose(result.x, spsolve(A, load), rtol=1e-7)


def test_products_keep_to_the_bounds():
    A = transport(20)
    fun = Recorder(lambda v: A @ v - 1)
    result = qn.root(fun, np.zeros(400), max_rank=5, bounds=[(0, None)])
    assert result.success and np.min(fun.points) >= 0
    np.testing.assert_allclose(result.x, spsolve(A, np.ones(400)), rtol=1e-6)


@pytest.mark.parametrize("unit", [1, 1e-12])
def test_a_grid_beyond_its_fold_has_no_root(unit):
    """Bratu's problem has none above 6.81."""
    A = transport(20)
    assert not qn.root(lambda v: unit * (A @ v - 9 * np.exp(v)), np.zeros(400), max_rank=5).success


def test_noisy_products_are_not_followed():
    rng, target = np.random.default_rng(0), np.linspace(1, 2, 6000)
    result = qn.root(lambda x: x - target + rng.uniform(-1e-5, 1e-5, 6000), np.zeros(6000))
    assert result.nfev < 3000
    np.testing.assert_allclose(result.x, target, atol=1e-3)


def ladder(resistance, seed):
    """The power balance of a direct-current line with one very short section, its Jacobian, and
    the voltages from which the loads were made."""
    rng, n = np.random.default_rng(seed), 6
    resistances = rng.uniform(0.01, 0.03, n)
    resistances[3] = resistance
    voltages = 1 - np.cumsum(resistances * np.linspace(0.6, 0.1, n))
    D = np.eye(n) - np.eye(n, k=-1)

    def currents(v):
        return np.diff(np.diff(v, prepend=1) / resistances, append=0)

    def jac(v):
        return np.diag(currents(v)) - v[:, None] * (D.T / resistances @ D)

    loads = voltages * currents(voltages)
    return lambda v: v * currents(v) - loads, jac, voltages


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("resistance", [1e-8, 1e-10, 1e-11])
def test_two_equations_share_a_huge_term(resistance, seed):
    fun, _, voltages = ladder(resistance, seed)
    result = qn.root(fun, np.ones(6))
    assert result.success and "further start" not in result.message
    np.testing.assert_allclose(result.x, voltages, atol=1e-4)  # rounding allows 2e-5


@pytest.mark.parametrize("seed", range(3))
def test_a_residual_that_the_weights_hide_is_solved_by_full_steps(seed):
    """The start solves the same line with another load beside the short section."""
    fun, jac, voltages = ladder(1e-10, seed)
    x0 = voltages
    for _ in range(8):
        x0 = x0 - np.linalg.solve(jac(x0), fun(x0) - 0.3 * np.eye(6)[3])
    result = qn.root(fun, x0, jac=jac)
    assert result.success and result.nfev < 40
    np.testing.assert_allclose(result.x, voltages, atol=1e-6)
