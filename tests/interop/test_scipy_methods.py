"""Methods that only SciPy has are passed on to it."""

import numpy as np
import pytest
from scipy import optimize

import qnfast as qn

X0 = [-1.2, 1.0]
GRADIENT = {"jac": optimize.rosen_der}
HESSIAN = GRADIENT | {"hess": optimize.rosen_hess}
BOUNDS = {"bounds": [(-2, 0.5), (-2, 2)]}
CONSTRAINT = {"constraints": {"type": "ineq", "fun": lambda x: 1 - x[0] - x[1]}}


def assert_same(ours, theirs):
    assert type(ours) is type(theirs) and ours.keys() == theirs.keys()
    assert np.array_equal(ours.x, theirs.x) and ours.message == theirs.message


@pytest.mark.parametrize(
    ("method", "keywords"),
    [
        ("Nelder-Mead", BOUNDS | {"options": {"maxfev": 40}}),
        ("Powell", {"tol": 1e-2}),
        ("CG", GRADIENT),
        ("TNC", GRADIENT | BOUNDS),
        ("COBYLA", CONSTRAINT | {"options": {"maxiter": 20}}),
        ("Newton-CG", GRADIENT | {"hessp": optimize.rosen_hess_prod}),
        ("trust-constr", HESSIAN | BOUNDS),
        ("trust-ncg", HESSIAN),
        ("trust-krylov", HESSIAN),
        ("dogleg", HESSIAN),
        (qn.scipy_method("sr1"), GRADIENT),
    ],
)
def test_minimize_gives_scipys_result(method, keywords):
    results = [
        library.minimize(optimize.rosen, X0, method=method, **keywords)
        for library in (qn, optimize)
    ]
    assert_same(*results)


@pytest.mark.parametrize(
    "method", ["lm", "krylov", "df-sane", "diagbroyden", "linearmixing", "excitingmixing"]
)
def test_root_gives_scipys_result(method):
    results = [
        library.root(lambda x, c: c * np.cos(x) - x, [1.0, 2.0], (0.5,), method, tol=1e-4)
        for library in (qn, optimize)
    ]
    assert_same(*results)


def test_qnfast_may_stand_in_scipys_place(monkeypatch):
    monkeypatch.setattr(optimize, "minimize", qn.minimize)
    monkeypatch.setattr(optimize, "root", qn.root)
    seen = []
    result = optimize.minimize(optimize.rosen, X0, method="Powell", callback=seen.append)
    assert result.x == pytest.approx([1, 1]) and len(seen) == result.nit
    assert optimize.root(lambda x: x**2 - 4, [1.0], method="lm").x == pytest.approx([2])


@pytest.mark.parametrize("keywords", [{"bounds": [(0, 1)]}, {"jac": "autodiff"}])
def test_what_scipy_would_ignore_is_refused(keywords):
    with pytest.raises(TypeError, match=f"SciPy, which does not take {next(iter(keywords))}"):
        qn.root(lambda x: x**2 - 4, [1.0], method="lm", **keywords)


@pytest.mark.parametrize(("solver", "method"), [(qn.minimize, "lm"), (qn.root, "Powell")])
def test_a_name_that_neither_has_is_refused(solver, method):
    with pytest.raises(ValueError, match="leave method out"):
        solver(np.sum, [1.0], method=method)
