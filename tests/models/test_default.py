"""The default self-scales where the Hessian drifts, makes its pairs conjugate, and keeps more of
them where that pays."""

import io

import numpy as np
import pytest
from scipy.fft import dct, idct
from support import assert_close, assert_stationary, finish

import qnfast as qn

LARGE = 2100  # just beyond the sizes at which the default holds a matrix from the start


def network(width):
    """One hidden layer of tanh units, fitted to a wave; and a start."""
    rng = np.random.default_rng(0)
    X = np.c_[rng.uniform(-1, 1, (60, 2)), np.ones(60)]
    y = np.sin(3 * X[:, 0]) * np.cos(2 * X[:, 1])

    def loss(weights):
        W, v = weights[width:].reshape(3, width), weights[:width]
        hidden = np.tanh(X @ W)
        r = hidden @ v - y
        return r @ r / 2, np.r_[r @ hidden, (X.T @ (np.outer(r, v) * (1 - hidden**2))).ravel()]

    return loss, rng.normal(size=4 * width) * np.repeat([width**-0.5, 1], [width, 3 * width])


def rotated(eigenvalues):
    """A quadratic whose Hessian is far from diagonal."""
    centre = np.random.default_rng(0).normal(size=len(eigenvalues))

    def fun(x):
        z = dct(x - centre, norm="ortho")
        return z @ (eigenvalues * z) / 2, idct(eigenvalues * z, norm="ortho")

    return fun, np.zeros(len(centre))


def slow(n):
    return rotated(np.arange(1.0, n + 1) ** -1.5)


@pytest.mark.parametrize("width", [40, LARGE // 4])
def test_it_keeps_up_with_self_scaling_on_a_network(width):
    def loss_after(calls, **keywords):
        return qn.minimize(*network(width), jac=True, gtol=0, maxfun=calls, **keywords).fun

    assert loss_after(600) < min(loss_after(400, method="ssbfgs"), loss_after(600, form="limited"))


def test_it_does_not_self_scale_on_a_quadratic():
    """Its updates then have phi >= 1 and no scale, so they leave H as it is on what is conjugate to
    the last step: H+ - H has rank two."""
    fun, x0 = slow(100)
    first, second = (qn.minimize(fun, x0, jac=True, gtol=0, maxiter=k).hess_inv for k in (70, 71))
    assert np.linalg.matrix_rank(second - first, 1e-9 * np.abs(first).max()) <= 2


def test_a_slow_run_gets_more_pairs_and_needs_fewer_calls():
    default, ten = (qn.minimize(*slow(LARGE), jac=True, gtol=1e-7, maxcor=k) for k in (None, 10))
    assert_stationary(default, slow(LARGE)[0], 1e-7)
    assert default.nfev < ten.nfev / 2
    assert 10 == ten.hess_inv.n_corrs < default.hess_inv.n_corrs <= LARGE // 8


def test_an_easy_run_keeps_ten_pairs():
    fun, x0 = rotated(np.linspace(1, 30, LARGE))
    result = qn.minimize(fun, x0, jac=True)
    assert_stationary(result, fun)
    assert result.nit > 20 and result.hess_inv.n_corrs == 10


@pytest.mark.parametrize(("precision", "bytes_each"), [("double", 8), ("auto", 4)])
def test_the_pairs_stay_within_32_mib(precision, bytes_each):
    result = qn.minimize(*network(15_000), jac=True, gtol=0, maxiter=200, pair_precision=precision)
    assert result.hess_inv.n_corrs == 32 * 2**20 // (2 * 60_000 * bytes_each)


def test_conjugated_pairs_are_still_true():
    fun, x0 = slow(LARGE)
    H = qn.minimize(fun, x0, jac=True, gtol=0, maxiter=120).hess_inv
    assert_close(H.yk, np.array([fun(s)[1] - fun(x0)[1] for s in H.sk]), 1e-6)
    assert_close(H @ H.yk[-1], H.sk[-1], 1e-8)


@pytest.mark.parametrize("keywords", [{}, {"form": "limited", "maxcor": 3}, {"form": "cholesky"}])
@pytest.mark.parametrize("n", [20, 200, LARGE])
def test_it_ends_on_a_quadratic_as_conjugate_gradients_do(n, keywords):
    """They take as many steps as there are distinct eigenvalues. Unit steps lag by one or two,
    and BFGS takes 17."""
    fun, x0 = rotated(np.resize(np.linspace(1, 30, 5), n))
    assert_stationary(qn.minimize(fun, x0, jac=True, gtol=1e-7, maxiter=7, **keywords), fun, 1e-7)


def test_a_loaded_string_needs_no_more_pairs():
    def energy(x):
        strain = np.diff(x, prepend=0, append=0)
        return strain @ strain / 2 - 1e-6 * x.sum(), -np.diff(strain) - 1e-6

    result, k = qn.minimize(energy, np.zeros(LARGE), jac=True), np.arange(1, LARGE + 1)
    assert_close(result.x, 1e-6 * k * (LARGE + 1 - k) / 2, 1e-6)
    assert result.success and result.nit < 0.6 * LARGE and result.hess_inv.n_corrs == 10


def test_a_sagging_cable_gets_more_pairs_and_no_matrix():
    """Its Hessian drifts at first, but the older pairs add too little for a matrix to pay."""

    def energy(x):
        slope = np.diff(x, prepend=0, append=0)
        length = np.hypot(1, slope)
        return np.sum(length - 1) - x.mean(), -np.diff(slope / length) - 1 / LARGE

    default, ten = (qn.minimize(energy, np.zeros(LARGE), jac=True, maxcor=k) for k in (None, 10))
    sine = 0.5 - np.arange(LARGE) / LARGE  # of each link, by the balance of forces
    assert_close(default.x, np.cumsum(sine / np.sqrt(1 - sine**2)), 1e-3)
    assert default.success and default.hess_inv.n_corrs == LARGE // 8
    assert default.nfev < 0.8 * ten.nfev


def test_a_row_of_a_batch_does_not_inherit_the_last_ones_memory():
    fun, x0 = slow(LARGE)
    batch = qn.minimize_many(fun, [x0, x0], jac=True, gtol=0, maxiter=120, workers=1)
    assert np.array_equal(*batch.x)


@pytest.mark.parametrize("problem", [slow(LARGE), network(LARGE // 4)], ids=["pairs", "matrix"])
def test_a_grown_run_resumes_bit_for_bit(problem):
    fun, x0 = problem
    solver, file = qn.Solver(x0, maxiter=160, gtol=0), io.BytesIO()
    for _ in range(130):
        solver.tell(*fun(solver.ask()))
    solver.save(file)
    file.seek(0)
    resumed, result = finish(qn.Solver.load(file), fun), finish(solver, fun)
    assert np.array_equal(resumed.x, result.x) and result.hess_inv.n_corrs >= 10


def test_a_full_matrix_is_made_again_from_the_pairs(monkeypatch):
    monkeypatch.setattr("qnfast._problems.plan.DRIFT_BUDGET", 8 * LARGE * 150)
    monkeypatch.setattr("qnfast._problems.plan.BUDGET", LARGE * 150)
    monkeypatch.setattr("qnfast._problems.plan.LEAST_TERMS", 0)
    early, late = (
        qn.minimize(*network(LARGE // 4), jac=True, gtol=0, maxiter=k) for k in (150, 450)
    )
    assert late.nreset == 0 and late.fun < early.fun / 2


def test_l_bfgs_b_keeps_more_pairs_where_they_are_cheap():
    def pairs(n, **keywords):
        return qn.minimize(*slow(n), jac=True, gtol=0, maxiter=50, **keywords).hess_inv.n_corrs

    assert pairs(200, method="l-bfgs-b") == 50 and pairs(7000, method="l-bfgs-b") == 10
    assert pairs(200, method="l-bfgs-b", maxcor=10) == pairs(200, method="l-bfgs") == 10
