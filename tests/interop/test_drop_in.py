"""What programs written for SciPy expect of arguments and results."""

import copy
import pickle
import subprocess
import sys

import formulas
import numpy as np
import pytest
from scipy import optimize
from scipy.sparse.linalg import aslinearoperator
from support import ROSENBROCK, assert_close, assert_stationary, finish

import qnfast as qn

fun, grad, X0 = ROSENBROCK.fun, ROSENBROCK.grad, ROSENBROCK.x0
BOX = [(-2, 2)] * 2


def bowl(**keywords):
    return qn.minimize(lambda x: np.sum((x - [1, 2, 3, 4]) ** 2), np.zeros(4), **keywords)


def test_results_are_scipys_even_if_that_is_imported_later():
    code = (
        "import qnfast as qn; r = qn.root(lambda x: x - 1, [0.0]); assert r.__class__ is qn.Result;"
        "from scipy.optimize import OptimizeResult; assert isinstance(r, OptimizeResult)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
    seen = []
    result = bowl(callback=lambda intermediate_result: seen.append(intermediate_result))
    assert isinstance(seen[0], optimize.OptimizeResult)
    for twin in (pickle.loads(pickle.dumps(result.__class__(result))), copy.deepcopy(result)):
        assert type(twin) is qn.Result and twin.fun == result.fun


def test_as_the_local_step_of_global_methods():
    assert optimize.brute(fun, BOX, finish=qn.minimize) == pytest.approx([1, 1], abs=1e-4)
    method = pickle.loads(pickle.dumps(qn.scipy_method()))
    result = optimize.shgo(fun, [(-2, 0.5), (-2, 2)], minimizer_kwargs={"method": method})
    assert result.x == pytest.approx([0.5, 0.25], abs=1e-4)
    if "polish_func" in optimize.differential_evolution.__doc__:  # older ones take only a flag
        assert optimize.differential_evolution(fun, BOX, maxiter=2, polish=qn.minimize).fun < 1e-8


@pytest.mark.parametrize("form", ["limited", "compact"])
def test_hess_inv_is_a_linear_operator(form):
    H, v = bowl(form=form, maxiter=1).hess_inv, np.arange(4.0)
    dense = H.todense()
    for product in (H, H.matvec, H.matmat, H.rmatmat, H.H, H.adjoint(), aslinearoperator(H)):
        assert_close(product(np.c_[v]), dense @ np.c_[v])
    with pytest.warns(RuntimeWarning, match="@"):
        assert_close(H * v, dense * v)
    assert_close(2 * H, 2 * dense)


def test_the_limited_operator_shows_its_pairs():
    H = qn.minimize(fun, X0, jac=grad, form="limited", scaling="none", maxiter=6, maxcor=4).hess_inv
    assert H.sk.shape == H.yk.shape == (H.n_corrs, 2) == (4, 2)
    assert_close(H.todense(), formulas.lbfgs(list(zip(H.sk, H.yk)), H._diagonal * np.ones(2)))
    assert_close(H.rho, 1 / np.sum(H.sk * H.yk, axis=1))


def series(pairs):
    return pytest.importorskip("pandas").Series(pairs)


@pytest.mark.parametrize(
    "build",
    [
        iter,
        series,
        lambda pairs: zip(*zip(*pairs)),
        lambda pairs: dict(enumerate(pairs)).values(),
        lambda pairs: [(np.array([low]), np.array([high])) for low, high in pairs],
        lambda pairs: [([low], high) for low, high in pairs],
        lambda pairs: np.array(pairs)[:, :, None],
    ],
)
def test_bounds_as_people_build_them(build):
    assert bowl(bounds=build([(0, 9), (3, 9), (0, 2), (0, 9)])).x == pytest.approx([1, 3, 2, 4])


def test_a_masked_bound_is_none():
    table = np.ma.array([[0, 0.5]] * 4, mask=[[0, 1], [0, 0]] * 2)
    sides = optimize.Bounds()
    sides.lb, sides.ub = table.T
    for bounds in (table, list(table), [tuple(row) for row in table], sides):
        assert bowl(bounds=bounds).x == pytest.approx([1, 0.5, 3, 0.5], abs=1e-5)


def test_a_nan_bound_suggests_the_remedy():
    with pytest.raises(ValueError, match="None or inf"):
        bowl(bounds=[(0, np.nan)] * 4)


@pytest.mark.parametrize(
    "keywords",
    [
        {"options": {"maxiter": 100.1, "maxfun": 999.5}},
        {"constraints": {}},
        {"jac": 0},
        {"eps": -1e-7},
        {"jac": lambda x: 2 * (x - [1, 2, 3, 4]).reshape(2, 2)},
    ],
)
def test_loose_arguments(keywords):
    result = bowl(**keywords)
    assert result.success and result.x == pytest.approx([1, 2, 3, 4], abs=1e-5)


def test_a_fraction_of_a_limit_is_dropped():
    assert qn.minimize(fun, X0, maxiter=2.9).nit == 2


def test_tol_of_l_bfgs_b_accepts_a_noise_floor_and_gtol_does_not():
    def solve(f=lambda x: 1000 + fun(x), **keywords):
        return qn.minimize(f, X0, **keywords)

    result = solve(method="L-BFGS-B", tol=1e-12)
    assert result.reason == qn.Reason.NOISE_FLOOR and result.x == pytest.approx([1, 1], abs=1e-5)
    assert not solve(method="L-BFGS-B", gtol=1e-12).success
    assert not solve(method="BFGS", tol=1e-12).success
    assert not solve(method="L-BFGS-B", tol=1e-12, jac=lambda x: grad(x) - 1).success
    solver = pickle.loads(pickle.dumps(qn.Solver(X0, "L-BFGS-B", tol=1e-30)))

    def tilted(x):
        return fun(x) + np.sin(x[0]), grad(x) + [np.cos(x[0]), 0]

    assert_stationary(finish(solver, tilted), tilted)
