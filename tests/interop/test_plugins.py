"""qnfast inside SciPy, statsmodels and scikit-learn."""

import pickle

import formulas
import numpy as np
import pytest
from scipy import optimize
from support import NOT_FINITE_IN_PLACES, ROSENBROCK, assert_close, spd

import qnfast as qn
from qnfast import updates as U

fun, grad, X0 = ROSENBROCK.fun, ROSENBROCK.grad, ROSENBROCK.x0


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


@NOT_FINITE_IN_PLACES
def test_statsmodels(logistic):
    model = pytest.importorskip("statsmodels.api").Logit(*logistic[::-1])
    ours = model.fit(method="minimize", min_method=qn.scipy_method(), maxiter=200, disp=False)
    assert ours.mle_retvals["converged"]
    assert ours.params == pytest.approx(model.fit(disp=False).params, rel=1e-3)


@NOT_FINITE_IN_PLACES
def test_the_statsmodels_recipe_converges_within_its_default_limit():
    sm = pytest.importorskip("statsmodels.api")
    data = sm.datasets.randhie.load()
    model = sm.NegativeBinomial(data.endog, sm.add_constant(data.exog))
    ours = model.fit(method="minimize", min_method=qn.scipy_method(), disp=False)
    assert ours.mle_retvals["converged"]
    assert ours.llf == pytest.approx(model.fit(method="newton", disp=False).llf, abs=1e-4)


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
        strategy = pickle.loads(pickle.dumps(strategy))
    s, y = pairs[0]
    H = formulas.lbfgs(pairs, np.full(5, s @ y / (y @ y)))
    assert_close(strategy.get_matrix(), H if kind == "inv_hess" else np.linalg.inv(H))
    assert_close(strategy.dot(s), strategy.get_matrix() @ s)
