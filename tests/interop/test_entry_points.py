"""fmin_bfgs, fmin_l_bfgs_b and fsolve, beside SciPy's own."""

from inspect import signature

import numpy as np
import pytest
from scipy import optimize
from support import ROSENBROCK, assert_close

import qnfast as qn

fun, grad, X0 = ROSENBROCK.fun, ROSENBROCK.grad, ROSENBROCK.x0


def system(x, target):
    return np.array([x[0] ** 3 + 5 * x[1], x[1] ** 3 + x[1] - x[0]]) - target


def jacobian(x, target):
    return np.array([[3 * x[0] ** 2, 5], [-1, 3 * x[1] ** 2 + 1]])


@pytest.mark.parametrize("name", ["fmin_bfgs", "fmin_l_bfgs_b", "fsolve"])
def test_the_arguments_are_scipys(name):
    ours, theirs = (list(signature(getattr(module, name)).parameters) for module in (qn, optimize))
    assert [argument for argument in ours if argument in theirs] == theirs


def test_fmin_bfgs(capsys):
    x, f, g, H, nfev, njev, flag, path = qn.fmin_bfgs(fun, [X0], grad, full_output=1, retall=1)
    assert x == pytest.approx([1, 1]) and f == fun(x) and np.array_equal(g, grad(x))
    assert type(H) is np.ndarray and nfev >= njev > 0 and flag == 0
    assert np.array_equal(path[0], X0) and "Converged" in capsys.readouterr().out
    assert qn.fmin_bfgs(fun, X0, disp=0) == pytest.approx([1, 1], abs=1e-4)
    with pytest.warns(optimize.OptimizeWarning, match="iteration limit"):
        assert len(qn.fmin_bfgs(fun, X0, maxiter=2, retall=True)[1]) == 3


@pytest.mark.parametrize(
    "keywords",
    [
        {"func": ROSENBROCK.fun_and_grad},
        {"func": fun, "fprime": grad, "factr": 10, "m": 3},
        {"func": fun, "approx_grad": True, "pgtol": 1e-14},
    ],
)
def test_fmin_l_bfgs_b(keywords):
    keywords = keywords | {"x0": X0, "bounds": [(None, 0.5), (None, None)]}
    x, f, details = qn.fmin_l_bfgs_b(**keywords)
    assert x == pytest.approx([0.5, 0.25]) and f == fun(x) and details["warnflag"] == 0
    assert details.keys() == optimize.fmin_l_bfgs_b(**keywords)[2].keys()
    assert qn.fmin_l_bfgs_b(**keywords, maxiter=1)[2]["warnflag"] == 1


@pytest.mark.parametrize(
    "keywords",
    [
        {},
        {"fprime": jacobian},
        {"fprime": lambda *given: jacobian(*given).T, "col_deriv": True},
        {"band": (1, 1), "diag": [1, 2]},
    ],
)
def test_fsolve(keywords):
    x, info, code, _ = qn.fsolve(system, [[1.5, 1.5]], [13, 0], full_output=True, **keywords)
    assert x == pytest.approx([2, 1]) and code == 1
    assert info.keys() == optimize.fsolve(system, x, [13, 0], full_output=1, **keywords)[1].keys()
    R = np.zeros((2, 2))
    R[np.triu_indices(2)] = info["r"]
    assert_close(info["fjac"].T @ R, jacobian(x, None), 0.3)
    assert np.array_equal(info["fvec"], system(x, [13, 0]))


def test_a_tight_xtol_polishes():
    x, _, code, _ = qn.fsolve(system, [9, 7], [13, 0], xtol=1e-15, full_output=True)
    assert code == 1 and x == pytest.approx([2, 1], abs=1e-14, rel=0)


def test_fsolve_reports_failures():
    with pytest.warns(RuntimeWarning, match="No progress"):
        qn.fsolve(lambda x: x**2 + 1, 1.0)
    _, info, code, _ = qn.fsolve(system, [9, 7], [13, 0], maxfev=4, full_output=True)
    assert (code, info["nfev"]) == (2, 4)


def test_a_list_of_args_is_unpacked():
    def fun(x, a, b):
        return np.sum((x - a * b) ** 2)

    assert qn.fmin_bfgs(fun, [0.0], args=[2, 3], disp=False) == pytest.approx([6])
    assert qn.fmin_l_bfgs_b(fun, [0.0], args=[2, 3], approx_grad=1)[0] == pytest.approx([6])


def test_fmin_slsqp_returns_what_scipy_does(capsys):
    given = {
        "eqcons": [lambda x, k: x[0] - k * x[1]],
        "f_ieqcons": lambda x, k: [x[2] - k, x[1]],
        "fprime_ieqcons": lambda x, k: [[0, 0, 1], [0, 1, 0]],
        "bounds": [(1, 9), (-9, 9), (-9, 9)],
        "args": [2],
        "full_output": True,
        "iprint": 0,
    }
    ours, theirs = (m.fmin_slsqp(lambda x, k: x @ x, [3, 3, 3], **given) for m in (qn, optimize))
    assert ours[0] == pytest.approx(theirs[0]) and ours[1] == pytest.approx(theirs[1])
    assert ours[3] == theirs[3] == 0 and len(ours) == 5 and not capsys.readouterr().out


@pytest.mark.parametrize(
    "keywords, mode", [({"iter": 1}, 9), ({"ieqcons": [lambda x: -1 - x @ x]}, 4)]
)
def test_fmin_slsqp_has_the_modes_of_slsqp(keywords, mode, capsys):
    found = qn.fmin_slsqp(optimize.rosen, [-1.2, 1], full_output=True, **keywords)
    assert found[3] == mode and found[4][:20] in capsys.readouterr().out


def test_leastsq_reports_an_empty_start_as_scipy_does():
    def residuals(x, last):
        return [1.0, last]

    x, inverse, details, _, code = qn.leastsq(residuals, [], (2.0,), full_output=True)
    theirs = optimize.leastsq(residuals, [], (2.0,), full_output=True)
    assert (x.shape, inverse, code) == (theirs[0].shape, theirs[1], theirs[4])
    for name in ("fvec", "fjac", "ipvt", "qtf"):
        assert np.array_equal(details[name], theirs[2][name])
    with pytest.raises(ValueError, match="x0 is empty"):
        qn.leastsq(residuals, [], (2.0,))
