"""The papers' theorems, as tests of whole runs."""

import formulas
import numpy as np
import pytest
from support import NAMES, Convex, Quadratic, Recorder, assert_close, assert_stationary, path, spd

import qnfast as qn
from qnfast import updates as U

N = 6
TEXTBOOK = {"line_search": "exact", "scaling": "none"}
FAMILY = [
    U.BFGS(),
    U.DFP(),
    U.SR1(),
    U.Broyden(0.3),
    U.Shanno(2),
    U.Goldfarb(0.2),
    U.Fletcher(0.5),
    U.ConvexClass(0.7),
    U.FletcherSwitch(),
    U.Greenstadt("inverse"),
]
MIXES = (1, 0.3), (0.5, 1), (0.2, 1), (1, 1)
GENERAL = [
    U.Huang(1, 1, 0.5, 0.2, 1),
    U.Huang(2.5, 1, 0, 0, 1),
    U.Pearson(1),
    U.Pearson(2),
    U.Pearson(3),
    U.Adachi(*MIXES),
    U.Adachi(*MIXES, reduced=True),
]


@pytest.mark.parametrize("update", FAMILY + GENERAL, ids=repr)
def test_quadratic_termination_with_conjugate_steps(update):
    fun = Quadratic(N)
    result, X, _ = path(fun, fun.x0, method=update, gtol=1e-8, **TEXTBOOK)
    assert result.success and result.nit == N
    assert_close(result.x, fun.solution, 1e-7)
    S = np.diff(X, axis=0)
    products = S @ fun.G @ S.T
    assert_close(products, np.diag(products.diagonal()))
    sigma = 0 if update == U.Pearson(1) else getattr(update, "sigma", 1)
    np.testing.assert_allclose(result.hess_inv, sigma * np.linalg.inv(fun.G), atol=1e-7)


def test_huang_takes_a_negative_definite_nonsymmetric_start():
    fun = Quadratic(N)
    H0 = -spd(N, 4) + np.tri(N, k=-1) / 9 - np.tri(N, k=-1).T / 9
    result = qn.minimize(
        fun, fun.x0, jac=True, method=GENERAL[0], hess_inv0=H0, gtol=1e-8, **TEXTBOOK
    )
    assert result.nit == N
    assert_close(result.hess_inv, np.linalg.inv(fun.G), 1e-6)


def iterates(update):
    fun = Convex(N)
    return path(fun, fun.x0, method=update, maxiter=N + 1, gtol=0, **TEXTBOOK)[1]


@pytest.mark.parametrize("update", [*FAMILY[1:], U.Pearson(2), U.Pearson(3), GENERAL[0]], ids=repr)
def test_dixon_identical_iterates(update):
    assert_close(iterates(update), iterates(U.BFGS()), 1e-7)


def test_huang_iterates_agree_exactly_when_sigma_does():
    assert_close(iterates(U.Huang(2, 1, 0, 0, 1)), iterates(U.Huang(2, 0.4, 1, 1, 0.2)), 1e-7)
    assert np.abs(iterates(U.Huang(2, 1, 0, 0, 1)) - iterates(U.Huang(1, 1, 0, 0, 1))).max() > 1e-4


@pytest.mark.parametrize("form", ["inverse", "direct", "compact"])
@pytest.mark.parametrize("scaling", ["none", "auto"])
@pytest.mark.parametrize("seed", range(3))
def test_sr1_terminates_without_a_search(form, scaling, seed):
    fun = Quadratic(N, seed)
    result = qn.minimize(
        fun,
        fun.x0,
        jac=True,
        method="sr1",
        line_search="none",
        form=form,
        scaling=scaling,
        gtol=1e-4,
    )
    assert result.success and result.nit <= N + 1 and result.nfev == result.nit + 1
    assert_close(np.asarray(result.hess_inv), np.linalg.inv(fun.G), 1e-4)


@pytest.mark.parametrize("secant", ["coope-price", "conic"])
def test_the_secant_vector_is_y_on_a_quadratic(secant):
    fun = Quadratic(N)
    ours, plain = (
        path(fun, fun.x0, method="bfgs", secant=s, maxiter=N)[1] for s in (secant, "gradient")
    )
    assert_close(ours, plain, 1e-8)


@pytest.mark.parametrize("method", ["coope-price", "conic"])
def test_modified_secant_vectors_follow_their_papers(method):
    problem = qn.problems.wood()
    result, X, G = path(problem.fun_and_grad, problem.x0, method=method, scaling="none", maxiter=12)
    H = np.eye(4)
    for k, s in enumerate(np.diff(X, axis=0)):
        f, f_new, g, g_new = problem.fun(X[k]), problem.fun(X[k + 1]), G[k], G[k + 1]
        if method == "conic":
            beta = (f - f_new + np.sqrt((f - f_new) ** 2 - (s @ g_new) * (s @ g))) / -(s @ g)
            z = beta * g_new - beta**3 * g
        else:
            z = g_new - g + (2 * (f_new - f - s @ g) - s @ (g_new - g)) / (s @ s) * s
        assert s @ z > 0
        H = formulas.bfgs(H, s, z)
    assert_close(result.hess_inv, H, 1e-6)


def test_coope_price_takes_one_gradient_an_iteration():
    problem = qn.problems.wood()
    jac = Recorder(problem.grad)
    result = qn.minimize(problem.fun, problem.x0, jac=jac, method="coope-price", gtol=1e-5)
    assert_stationary(result, problem.fun_and_grad, 1e-5)
    assert result.nfev > result.njev == len(jac.points) == result.nit + 1


@pytest.mark.parametrize("method", ["bfgs", "coope-price", "rbfgs", "ssbfgs", "sr1"])
def test_unit_steps_and_superlinear_convergence(method):
    fun = Convex(4)
    result, X, _ = path(fun, fun.x0, method=method, gtol=1e-11, trace=True)
    errors = np.linalg.norm(X - fun.solution, axis=1)
    assert np.all(result.trace["alpha"][-3:] == 1)
    assert (errors[-1] / errors[-4]) ** (1 / 3) < 0.1


@pytest.mark.parametrize("shape", [0, 1, 2])
@pytest.mark.parametrize(("theta", "form"), [(0, "inverse"), (1, "inverse"), (0.5, "auto")])
def test_the_revised_direction_follows_its_paper(shape, theta, form):
    fun, H = Convex(N), np.eye(N)
    q, r = [(0.3, 0.2), (np.linspace(0.1, 1, N), np.linspace(1, 0.2, N)), (spd(N, 1), spd(N, 2))][
        shape
    ]
    Q, R = (m if shape == 2 else m * np.eye(N) for m in (q, r))
    result, X, G = path(
        fun,
        fun.x0,
        method=U.ConvexClass(theta),
        direction=qn.Revised(q, r),
        form=form,
        scaling="none",
        trace=True,
        maxiter=6,
    )
    for k, s in enumerate(np.diff(X, axis=0)):
        d = -(H @ G[k] + np.linalg.norm(Q @ H @ G[k]) * R @ G[k])
        assert_close(s, result.trace["alpha"][k + 1] * d, 1e-8)
        H = formulas.convex(H, s, G[k + 1] - G[k], theta)


@pytest.mark.parametrize("method", ["rbfgs", "rdfp"])
def test_revised_methods_converge_without_convexity(method):
    def rastrigin(x):
        return x @ x - 5 * np.cos(3 * x).sum(), 2 * x + 15 * np.sin(3 * x)

    for x0 in np.random.default_rng(0).uniform(-4, 4, (10, 4)):
        for fun in (rastrigin, qn.problems.wood().fun_and_grad):
            result = qn.minimize(fun, x0, jac=True, method=method, gtol=1e-6)
            assert result.success and np.abs(fun(result.x)[1]).max() <= 1e-6, x0


@pytest.mark.parametrize("method", [None, *NAMES, *GENERAL], ids=repr)
def test_every_method_solves_the_trigonometric_problem(method):
    problem = qn.problems.trigonometric(45)
    result = qn.minimize(problem.fun_and_grad, problem.x0, jac=True, method=method)
    assert result.success and np.abs(problem.grad(result.x)).max() <= 1e-5


def test_a_periodic_reset_returns_to_steepest_descent():
    fun = Convex(N)
    result, X, G = path(fun, fun.x0, method="dfp", restart=3, scaling="none", trace=True, maxiter=7)
    assert result.nreset == 2
    for k in (0, 3, 6):
        assert_close(X[k + 1] - X[k], -result.trace["alpha"][k + 1] * G[k])


@pytest.mark.parametrize(
    ("problem", "iterations"),
    [
        (qn.problems.rosenbrock(), 22),
        (qn.problems.helical_valley(), 21),
    ],
)
def test_iteration_counts_are_near_taylors(problem, iterations):
    result = qn.minimize(
        problem.fun_and_grad, problem.x0, jac=True, method="dfp", gtol=1e-6, norm=2, **TEXTBOOK
    )
    assert abs(result.nit - iterations) <= 2
