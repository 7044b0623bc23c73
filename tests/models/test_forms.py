"""Every storage form and kernel against plain NumPy."""

import os
import subprocess
import sys
import tracemalloc
from functools import partial

import formulas
import numpy as np
import pytest
from support import FORMS, FULL_FORMS, Convex, Quadratic, assert_close, assert_stationary, path, spd

import qnfast as qn
from qnfast import updates as U

# Around the SIMD tails, the copy in `take`, the BLAS tiles, fusing, and the automatic form.
SIZES = [1, 2, 3, 4, 5, 7, 8, 9, 12, 15, 16, 17, 31, 32, 33, 95, 96, 97, 128, 129, 137, 257]


def replay(result, X, G, update, H):
    """Checks that each step lies along NumPy's -Hg, and that the last H is NumPy's too."""
    alphas = result.trace["alpha"][1:]
    for s, y, g, alpha in zip(np.diff(X, axis=0), np.diff(G, axis=0), G, alphas, strict=False):
        assert_close(s, -alpha * H @ g, 1e-6)
        H = update(H, s, y)
    assert_close(np.asarray(result.hess_inv), H, 1e-7)


@pytest.mark.parametrize("kernel", ["auto", "blas"])
@pytest.mark.parametrize("form", FULL_FORMS)
@pytest.mark.parametrize("n", SIZES)
def test_bfgs_iterates(n, form, kernel):
    fun = Convex(n, condition=100)
    run = path(
        fun,
        fun.x0,
        method="bfgs",
        form=form,
        kernel=kernel,
        scaling="none",
        trace=True,
        maxiter=min(n + 2, 35),
        gtol=0,
    )
    replay(*run, formulas.bfgs, np.eye(n))
    assert isinstance(run[0].hess_inv, np.ndarray) == (form != "compact")


@pytest.mark.parametrize("kernel", ["auto", "blas"])
@pytest.mark.parametrize("form", FULL_FORMS)
@pytest.mark.parametrize(
    ("method", "formula"),
    [
        ("dfp", formulas.dfp),
        ("ssbfgs", formulas.ssbfgs),
        ("ssbroyden", formulas.ssbroyden),
        ("fletcher-switch", formulas.switch),
        (U.ConvexClass(0.3), partial(formulas.convex, theta=0.3)),
        (U.Fletcher(1.5), partial(formulas.fletcher, phi=1.5)),
        ("sr1", formulas.sr1),
    ],
)
def test_family_iterates(method, formula, form, kernel):
    fun = Quadratic(21, condition=100)
    H0 = np.diag(np.linspace(0.002, 0.008, 21))  # below inv(G), where SR1 needs no safeguard
    run = path(
        fun,
        fun.x0,
        method=method,
        form=form,
        kernel=kernel,
        scaling="none",
        trace=True,
        hess_inv0=H0,
        maxiter=4 if method == "sr1" else 12,
    )  # SR1 amplifies rounding
    replay(*run, formula, H0)


@pytest.mark.parametrize(
    ("form", "n", "maxcor"),
    [
        ("limited", 9, 3),
        ("limited", 40, 1),
        ("limited", 130, 5),
        ("inverse", 20, 99),
        ("inverse", 140, 99),
        ("compact", 20, 99),
        ("compact", 140, 99),
    ],
)
@pytest.mark.parametrize("scaled", [False, True])
def test_rescaling_at_each_step(form, n, maxcor, scaled):
    fun, scale, pairs = Convex(n, condition=100), np.linspace(1, 1 + scaled, n), []
    result, X, G = path(
        fun,
        fun.x0,
        method="bfgs",
        form=form,
        maxcor=maxcor,
        scaling="each",
        x_scale=scale if scaled else None,
        trace=True,
        maxiter=9,
    )

    def update(H, s, y):
        pairs.append((s, y))
        return formulas.lbfgs(pairs[-maxcor:], s @ y / (y @ (scale**2 * y)) * scale**2)

    first = (X[0] - X[1])[0] / (result.trace["alpha"][1] * G[0][0] * scale[0] ** 2)
    replay(result, X, G, update, np.diag(first * scale**2))


@pytest.mark.parametrize("form", FULL_FORMS)
def test_initial_scaling(form):
    fun = Convex(6)
    result, X, G = path(fun, fun.x0, method="bfgs", form=form, scaling="initial", maxiter=3)
    pairs = list(zip(np.diff(X, axis=0), np.diff(G, axis=0)))
    s, y = pairs[0]
    assert_close(np.asarray(result.hess_inv), formulas.lbfgs(pairs, np.full(6, s @ y / (y @ y))))


@pytest.mark.parametrize("form", FULL_FORMS[1:])
def test_the_default_is_the_same_in_every_full_form(form):
    fun = Convex(30, condition=1000)
    assert_close(
        path(fun, fun.x0, form=form, maxiter=25)[1], path(fun, fun.x0, maxiter=25)[1], 1e-7
    )


@pytest.mark.parametrize("bounds", [None, [(-0.5, 0.5)]])
def test_the_default_is_the_same_with_one_product_an_iteration(bounds):
    fun = Convex(210, condition=1000)
    blas, fused = (
        path(fun, fun.x0, kernel=k, bounds=bounds, maxiter=60)[1] for k in ("blas", "auto")
    )
    assert_close(blas, fused, 1e-6)


@pytest.mark.parametrize("name", ["scalar", "portable", "avx2"])
def test_narrower_instruction_sets(name):
    command = [
        sys.executable,
        "-m",
        "pytest",
        "-x",
        "-p",
        "no:cacheprovider",
        __file__,
        os.path.join(os.path.dirname(__file__), "..", "minimize", "test_bounds.py"),
        "-k",
        "(iterates and auto) or rescaling or quadratic_programs",
    ]
    done = subprocess.run(command, env=os.environ | {"QNFAST_SIMD": name}, capture_output=True)
    assert done.returncode == 0, done.stdout.decode()


@pytest.mark.parametrize(
    ("form", "n"), [("inverse", 1700), ("limited", 90_001), ("compact", 90_001)]
)
def test_threads_change_only_rounding(form, n):
    d = np.geomspace(1, 100, n)
    one, three = (
        qn.minimize(
            lambda x: (0.5 * x @ (d * x), d * x),
            np.ones(n),
            jac=True,
            method="bfgs",
            form=form,
            maxiter=12,
            threads=threads,
            pair_precision="double",
        ).x
        for threads in (1, 3)
    )
    assert_close(three, one)


def test_compact_needs_no_matrix():
    n = 100_000
    d = np.linspace(1, 5, n)
    tracemalloc.start()
    result = qn.minimize(lambda x: (0.5 * x @ (d * x), d * x), np.ones(n), jac=True, method="bfgs")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.success and result.form == "compact" and np.abs(result.x).max() < 1e-4
    assert peak < 8 * n * (2 * result.nfev + 35)  # each gradient may add a pair


@pytest.mark.parametrize(("n", "form"), [(2, "inverse"), (300, "compact"), (3000, "limited")])
def test_the_automatic_form(n, form):
    result = qn.minimize(lambda x: (x @ x, 2 * x), np.ones(n), jac=True)
    assert result.success and (result.form, result.method) == (form, "default")
    assert np.abs(result.x).max() < 1e-5


@pytest.mark.parametrize("form", ["inverse", "direct", "cholesky"])
def test_a_matrix_too_large_is_refused(form):
    with pytest.raises(ValueError, match='GiB.*form="limited"'):
        qn.minimize(pytest.fail, np.zeros(2_000_000), form=form)


def test_a_long_run_of_self_scaling_does_not_overflow():
    result = qn.minimize(
        lambda x: (np.sum(x**6), 6 * x**5), [1.0, 2.0, -3.0], jac=True, method="ssbfgs", gtol=1e-200
    )
    assert result.success and np.isfinite(result.hess_inv).all()
    assert np.abs(6 * result.x**5).max() <= 1e-200


@pytest.mark.parametrize("form", ["direct", "cholesky", "inverse"])
@pytest.mark.parametrize("curvature", [1e17, 1e-17])
def test_curvature_far_from_the_first_matrix(form, curvature):
    result = qn.minimize(
        lambda x: (0.5 * curvature * x @ x, curvature * x),
        [1.0],
        jac=True,
        method="bfgs",
        form=form,
        scaling="none",
        maxiter=1,
        gtol=0,
    )
    assert result.hess_inv[0, 0] == pytest.approx(1 / curvature, rel=1e-6, abs=0)


@pytest.mark.parametrize("target", FORMS)
@pytest.mark.parametrize("source", FORMS)
def test_warm_start_from_any_form_into_any(source, target):
    fun = Convex(40, condition=50)
    first = qn.minimize(fun, fun.x0, jac=True, method="bfgs", form=source, maxiter=5)
    result, X, G = path(
        fun, first.x, method="bfgs", form=target, hess_inv0=first.hess_inv, trace=True
    )
    assert_stationary(result, fun)
    assert_close(X[1] - X[0], -result.trace["alpha"][1] * (first.hess_inv @ G[0]), 1e-7)


def test_warm_start_tolerates_rounding_and_takes_scipys_operator():
    from scipy.optimize import minimize

    fun = Quadratic(12)
    H = np.linalg.inv(fun.G) * (1 + 1e-13 * np.tri(12))
    assert qn.minimize(fun, fun.x0, jac=True, hess_inv0=H, gtol=1e-8).nit == 1
    theirs = minimize(fun, fun.x0, jac=True, method="L-BFGS-B").hess_inv
    ours = qn.minimize(fun, fun.x0, jac=True, method="l-bfgs", hess_inv0=theirs, maxiter=0)
    assert_close(ours.hess_inv.todense(), theirs.todense())


@pytest.mark.parametrize("form", ["compact", "limited"])
def test_operator_products(form):
    fun = Convex(50)
    H = qn.minimize(fun, fun.x0, jac=True, form=form, maxiter=4).hess_inv
    V = np.random.default_rng(0).normal(size=(50, 3))
    assert_close(H @ V, np.asarray(H) @ V)
    assert_close(V.T @ H, V.T @ H.todense())
    with pytest.raises(ValueError, match="shape"):
        H @ np.ones(3)


@pytest.mark.parametrize("form", ["cholesky", "direct"])
@pytest.mark.parametrize("n", [1, 7, 8, 9, 41, 130])
def test_a_form_that_holds_b_inverts_it(form, n):
    H = spd(n, condition=1e4)
    result = qn.minimize(
        lambda x: (x @ x, 2 * x), np.ones(n), jac=True, form=form, hess_inv0=H, maxiter=0
    )
    assert_close(result.hess_inv, H, 1e-10)


def test_the_forms_that_hold_b_do_not_import_scipy():
    code = """if True:
        import sys, qnfast as qn
        for form in ("cholesky", "direct"):
            assert qn.minimize(lambda x: x @ x, [1.0, 2.0], form=form).success
        assert "scipy.linalg" not in sys.modules
    """
    subprocess.run([sys.executable, "-c", code], check=True)
