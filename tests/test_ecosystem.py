"""qnfast inside SciPy, statsmodels and scikit-learn, and its tools for statisticians."""

import math
import pickle

import formulas
import numpy as np
import pytest
from scipy import optimize
from scipy.special import expit
from support import ROSENBROCK, Recorder, assert_close, spd

import qnfast as qn
from qnfast import updates as U

fun, grad, X0 = ROSENBROCK.fun, ROSENBROCK.grad, ROSENBROCK.x0


@pytest.fixture
def logistic():
    rng = np.random.default_rng(0)
    X = np.c_[np.ones(300), rng.normal(size=(300, 2)) * [1e3, 1e-2]]
    return X, (rng.random(300) < expit(X @ [0.3, 1e-3, -50])).astype(float)


def loss(b, X, y):
    return np.sum(np.logaddexp(0, X @ b) - y * (X @ b))


def score(b, X, y):
    return X.T @ (expit(X @ b) - y)


@pytest.mark.parametrize(("f", "jac"), [(fun, grad), (ROSENBROCK.fun_and_grad, True), (fun, "cs")])
def test_scipy_method(f, jac):
    seen, method = [], pickle.loads(pickle.dumps(qn.scipy_method("ssbfgs", form="cholesky")))
    result = optimize.minimize(
        f,
        X0,
        jac=jac,
        method=method,
        tol=1e-7,
        callback=seen.append,
        bounds=[(None, 0.5), (None, None)],
        options={"maxiter": 99},
    )
    assert type(result) is optimize.OptimizeResult and result.form == "cholesky"
    assert result.success and result.x == pytest.approx([0.5, 0.25]) and len(seen) == result.nit
    with pytest.raises(TypeError, match="did you mean"):
        qn.scipy_method(gtoll=1)


def test_basinhopping():
    result = optimize.basinhopping(
        lambda x: np.cos(14.5 * x[0] - 0.3) + (x[0] + 0.2) * x[0],
        [1.0],
        niter=60,
        seed=1,
        minimizer_kwargs={"method": qn.scipy_method()},
    )
    assert result.x == pytest.approx([-0.1951], abs=1e-3)


def test_statsmodels(logistic):
    model = pytest.importorskip("statsmodels.api").Logit(*logistic[::-1])
    ours = model.fit(method="minimize", min_method=qn.scipy_method(), maxiter=200, disp=False)
    assert ours.mle_retvals["converged"]
    assert ours.params == pytest.approx(model.fit(disp=False).params, rel=1e-3)


def test_scikit_learn_gaussian_process():
    gp = pytest.importorskip("sklearn.gaussian_process")

    def optimizer(objective, theta, bounds):
        result = qn.minimize(objective, theta, jac=True, bounds=bounds)
        assert result.success
        return result.x, result.fun

    x = np.linspace(0, 5, 25)[:, None]
    y = np.sin(x[:, 0]) + 0.1 * np.random.default_rng(0).normal(size=25)
    kernel = 1.0 * gp.kernels.RBF() + gp.kernels.WhiteKernel()
    ours, theirs = (
        gp.GaussianProcessRegressor(kernel, optimizer=o).fit(x, y).log_marginal_likelihood_value_
        for o in (optimizer, "fmin_l_bfgs_b")
    )
    assert ours >= theirs - 1e-6


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("update", [U.SR1(), U.BFGS(), U.SSBroyden(), U.ConvexClass(0.2)])
def test_scipy_hessian_in_trust_constr(update):
    result = optimize.minimize(
        fun, X0, jac=grad, method="trust-constr", hess=qn.scipy_hessian(update)
    )
    assert result.x == pytest.approx([1, 1], abs=1e-5)


@pytest.mark.parametrize("kind", ["hess", "inv_hess"])
def test_scipy_hessian_matches_the_formula(kind):
    strategy, steps = qn.scipy_hessian(), np.random.default_rng(0).normal(size=(3, 5))
    pairs = [(s, spd(5) @ s) for s in steps]
    strategy.initialize(5, kind)
    for s, y in [*pairs, (steps[0], -steps[0])]:  # the last has no curvature, and is skipped
        strategy.update(s, y)
    s, y = pairs[0]
    H = formulas.lbfgs(pairs, np.full(5, s @ y / (y @ y)))
    assert_close(strategy.get_matrix(), H if kind == "inv_hess" else np.linalg.inv(H))
    assert_close(strategy.dot(s), strategy.get_matrix() @ s)


@pytest.mark.parametrize("jac", [score, None])
def test_covariance_gives_the_analytic_standard_errors(logistic, jac):
    X, _ = logistic
    result = qn.minimize(loss, np.zeros(3), logistic, jac=jac)
    p = expit(X @ result.x)
    expected = np.linalg.inv(X.T * (p * (1 - p)) @ X)
    assert qn.covariance(loss, result, logistic, jac) == pytest.approx(expected, rel=1e-4, abs=0)


def test_covariance_is_flagged_at_a_bound_and_at_a_saddle():
    recorder = Recorder(fun)
    result = qn.minimize(fun, X0, bounds=[(None, 0.5), (None, None)])
    with pytest.warns(RuntimeWarning, match=r"\[0\] are at an active bound"):
        matrix = qn.covariance(recorder, result)
    assert np.isnan(matrix[0]).all() and matrix[1, 1] == pytest.approx(1 / 200)
    assert max(x[0] for x in recorder.points) == 0.5
    for flat in (lambda x: x[0] ** 2 - x[1] ** 2, lambda x: (x[0] + x[1]) ** 2):
        with pytest.warns(RuntimeWarning, match="not positive definite"):
            assert np.isnan(qn.covariance(flat, qn.Result(x=np.zeros(2)))).all()


def test_check_gradient(logistic):
    assert qn.check_gradient(loss, [0.1, 1e-4, 3], logistic, score)
    assert qn.check_gradient(ROSENBROCK.fun_and_grad, [1, 1])
    assert qn.check_gradient(ROSENBROCK.native, X0)
    check = qn.check_gradient(fun, X0, jac=lambda x: grad(x) * [1, 1.001])
    assert not check and check.worst == 1 and "component 1" in str(check)


@pytest.mark.parametrize(
    ("f", "jac", "x", "right"),
    [
        (lambda x: np.sin(x[0]), np.cos, [0], True),
        (lambda x: x[0] ** 3 + x[0], lambda x: [1.01], [0], False),
        (lambda x: fun(x.astype("f4")), grad, [0.3, 0.7], True),
        (lambda x: math.log(x[0]), lambda x: 1 / x, [1e-9], True),
        (lambda x: x[0] ** 2, lambda x: [2 * x[0], 0], [1, 2], True),
        (lambda x: x[0] ** 2, lambda x: [2 * x[0], 1e-3], [1, 2], False),
    ],
)
def test_check_gradient_at_awkward_points(f, jac, x, right):
    assert qn.check_gradient(f, x, jac=jac).ok == right


@pytest.mark.parametrize("hits", [3, 9997])
def test_covariance_stays_close_to_an_estimate_near_an_edge(hits):
    def binomial(p):
        return -hits * math.log(p[0]) - (10_000 - hits) * math.log(1 - p[0])

    result = qn.minimize(binomial, [0.5], bounds=[(1e-9, 1 - 1e-9)])
    assert qn.covariance(binomial, result)[0, 0] == pytest.approx(3 * 9997 / 1e12, rel=1e-3)
