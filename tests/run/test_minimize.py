"""What `minimize` takes and gives: inputs, options, callbacks and the result."""

import inspect
import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.optimize
from support import ROSENBROCK, Recorder

import qnfast as qn
from qnfast import updates as U

fun, grad, X0 = ROSENBROCK.fun, ROSENBROCK.grad, ROSENBROCK.x0


def test_the_positional_order_is_scipys():
    for name in ("minimize", "root"):
        ours, theirs = (
            list(inspect.signature(getattr(module, name)).parameters)
            for module in (qn, scipy.optimize)
        )
        assert ours[:-1] == theirs


def test_import_is_light():
    code = "import sys, qnfast; print([m for m in sys.modules if m.startswith('scipy')])"
    assert (
        subprocess.check_output(
            [sys.executable, "-c", code],
        ).strip()
        == b"[]"
    )


@pytest.mark.parametrize(
    "x0",
    [
        [-1, 1],
        (-1.0, 1.0),
        np.array([-1, 1]),
        np.array([-1, 1], "f4"),
        np.array([-1, 1], ">f8"),
        np.array([-1.0, 9, 1])[::2],
        np.broadcast_to([-1.0, 1.0], 2),
        np.array([-1, 1], object),
    ],
)
def test_starting_points_of_any_kind(x0):
    result = qn.minimize(fun, x0, jac=grad)
    assert np.array_equal(result.x, qn.minimize(fun, np.array([-1.0, 1.0]), jac=grad).x)
    assert list(x0) == [-1, 1]


@pytest.mark.parametrize("x0", [2, 2.0, np.array(2.0), [[2.0]]])
@pytest.mark.parametrize("wrap", [float, np.float32, np.array, lambda v: [[v]]])
def test_scalars_in_and_out(x0, wrap):
    result = qn.minimize(lambda x: wrap((x[0] - 1) ** 2), x0, jac=lambda x: wrap(2 * x[0] - 2))
    assert result.x == pytest.approx([1], abs=1e-5) and type(result.fun) is float


def test_pandas_in_and_out():
    pd = pytest.importorskip("pandas")
    result = qn.minimize(
        fun, pd.Series(X0, ["a", "b"]), jac=lambda x: pd.Series(grad(x), ["a", "b"]), trace=True
    )
    assert result.success and len(pd.DataFrame(result.trace)) == result.nit + 1
    assert result.x == pytest.approx([1, 1], abs=1e-4)


@pytest.mark.parametrize("jac", [grad, None])
def test_an_objective_may_keep_or_overwrite_x(jac):
    kept = []

    def vandal(x):
        f = fun(x)
        x[:] = np.nan
        return f

    reference = qn.minimize(lambda x: kept.append((x, x.copy())) or fun(x), X0, jac=jac)
    assert np.array_equal(qn.minimize(vandal, X0, jac=jac).x, reference.x)
    assert all(np.array_equal(*pair) for pair in kept)


@pytest.mark.parametrize(
    ("keywords", "kind", "message"),
    [
        ({"x0": []}, ValueError, "x0 is empty"),
        ({"x0": [1, np.inf]}, ValueError, r"x0\[1\] is inf"),
        ({"x0": [1j, 1]}, TypeError, "x0 is complex"),
        ({"x0": ["1", "2"]}, TypeError, "x0 must hold real numbers"),
        ({"fun": 3}, TypeError, "fun must be callable"),
        ({"fun": lambda x: 1j}, TypeError, "fun is complex"),
        ({"fun": lambda x: None}, TypeError, "fun is None"),
        ({"fun": lambda x: x}, ValueError, "must be a scalar"),
        ({"fun": ROSENBROCK.fun_and_grad}, ValueError, "jac=True"),
        ({"jac": True}, TypeError, "must return a pair"),
        ({"jac": lambda x: np.ones(3)}, ValueError, "gradient from jac has the wrong length"),
        ({"jac": lambda x: x + 0j}, TypeError, "complex"),
        ({"jac": "5-point"}, ValueError, "jac must be"),
        ({"fun": lambda x: np.sum(np.abs(x)), "jac": "cs"}, TypeError, "complex value"),
        ({"method": "newton"}, ValueError, "'bfgs'"),
        ({"method": U.BFGS}, TypeError, "instance"),
        ({"gtoll": 1}, TypeError, "did you mean 'gtol'"),
        ({"gtol": -1}, ValueError, "gtol"),
        ({"maxiter": -0.5}, ValueError, "maxiter"),
        ({"gtol": 1, "options": {"gtol": 2}}, TypeError, "both"),
        ({"x_scale": [1, 0]}, ValueError, "x_scale must be positive"),
        ({"constraints": [{"type": "eq"}]}, ValueError, "constraints"),
        ({"hess_inv0": np.eye(3)}, ValueError, "hess_inv0 has shape"),
        ({"hess_inv0": [[1, 2], [2, 1]]}, ValueError, "positive definite"),
        ({"hess_inv0": [[1, 0.5], [0, 1]]}, ValueError, "symmetric"),
        ({"method": U.Pearson(2), "form": "cholesky"}, ValueError, 'use form="inverse"'),
        ({"method": "dfp", "form": "limited"}, ValueError, 'use form="compact"'),
        ({"method": "l-bfgs", "form": "inverse"}, ValueError, 'method="bfgs"'),
        ({"scaling": "each", "form": "cholesky"}, ValueError, 'scaling="auto"'),
        ({"method": U.Greenstadt("identity"), "form": "cholesky"}, ValueError, "indefinite"),
        (
            {"method": "ssbfgs", "direction": qn.Revised(), "form": "inverse"},
            ValueError,
            "cholesky",
        ),
        ({"direction": qn.Revised([1, 1, 1])}, ValueError, "direction.q"),
        ({"line_search": "exact", "c1": 0.1}, ValueError, "c1 does not apply"),
        ({"form": "limited", "maxcor": 10**9}, ValueError, "lower maxcor"),
    ],
)
def test_errors_name_the_argument_and_the_cause(keywords, kind, message):
    with pytest.raises(kind, match=message):
        qn.minimize(**{"fun": fun, "x0": X0} | keywords)


def test_warnings():
    with pytest.warns(scipy.optimize.OptimizeWarning, match="gtoll") as caught:
        assert qn.minimize(fun, X0, options={"gtoll": 1}).x == pytest.approx([1, 1], abs=1e-4)
    assert caught[0].filename == __file__
    with pytest.warns(RuntimeWarning, match="hess is unused"):
        qn.minimize(fun, X0, hess=scipy.optimize.rosen_hess)


def test_tolerances_keep_scipys_meaning():
    def solve(**options):
        return qn.minimize(fun, X0, jac=grad, options=options | {"return_all": True})

    for order in (1, 2, np.inf):
        norms = [np.linalg.norm(grad(x), order) for x in solve(gtol=1, norm=order).allvecs]
        assert norms[-1] <= 1 < min(norms[:-1])
    by_step, by_fall = solve(xrtol=1e-2), solve(ftol=1e-3)
    assert (by_step.reason, by_fall.reason) == (qn.Reason.STEP, qn.Reason.DECREASE)
    assert np.linalg.norm(by_step.x - by_step.allvecs[-2]) <= 1e-2 * (
        1e-2 + np.linalg.norm(by_step.x)
    )
    assert fun(by_fall.allvecs[-2]) - by_fall.fun <= 1e-3 * max(1, fun(by_fall.allvecs[-2]))
    assert np.abs(qn.minimize(fun, X0, jac=grad, tol=1e-11).jac).max() <= 1e-11
    assert solve(maxiter=0).nit == 0


def test_extra_arguments():
    for args in (3, (3,)):
        assert qn.minimize(lambda x, a: (x[0] - a) ** 2, [0], args).x == pytest.approx([3])


def test_both_kinds_of_callback():
    plain, named = [], []
    result = qn.minimize(fun, X0, jac=grad, callback=plain.append, return_all=True)
    qn.minimize(
        fun, X0, jac=grad, callback=lambda intermediate_result: named.append(intermediate_result)
    )
    assert np.array_equal(plain, result.allvecs[1:]) and len(plain) == result.nit
    assert [step.fun for step in named] == [fun(x) for x in plain]


def test_stop_iteration_ends_the_run():
    def callback(intermediate_result):
        if intermediate_result.nit == 4:
            raise StopIteration

    result = qn.minimize(fun, X0, jac=grad, callback=callback)
    assert (result.status, result.success, result.nit) == (99, False, 4)


@pytest.mark.parametrize(("scheme", "error"), [("2-point", 1e-7), ("3-point", 1e-9), ("cs", 1e-15)])
def test_difference_schemes(scheme, error):
    first = qn.minimize(fun, X0, jac=scheme, maxiter=0)
    assert first.jac == pytest.approx(grad(X0), rel=error)
    assert first.nfev == (5 if scheme == "3-point" else 3)
    recorder = Recorder(fun)
    result = qn.minimize(recorder, X0, finite_diff=scheme, gtol=1e-7)
    assert result.success and np.abs(grad(result.x)).max() < 2e-7
    assert result.nfev == len(recorder.points)


@pytest.mark.parametrize(
    ("option", "steps"), [("eps", [1e-4, 1e-4]), ("finite_diff_rel_step", [1.2e-4, 1e-4])]
)
def test_given_difference_steps(option, steps):
    recorder = Recorder(fun)
    qn.minimize(recorder, X0, maxiter=0, options={option: 1e-4})
    assert np.array(recorder.points[1:]) - X0 == pytest.approx(np.diag(steps))


@pytest.mark.parametrize("objective", [scipy.optimize.rosen, lambda x: scipy.optimize.rosen(x)])
@pytest.mark.parametrize("jac", [None, "cs"])
def test_workers_do_not_change_the_result(objective, jac):
    alone = qn.minimize(objective, X0, jac=jac)
    with ThreadPoolExecutor(2) as pool:
        for workers in (2, pool.map):
            shared = qn.minimize(objective, X0, jac=jac, workers=workers)
            assert np.array_equal(shared.x, alone.x) and shared.nfev == alone.nfev


def test_the_result_is_a_dict_that_prints_and_pickles(capsys):
    result = qn.minimize(fun, X0, form="limited", disp=True)
    assert "success: True" in capsys.readouterr().out
    assert result["x"] is result.x and "hess_inv" in dir(result) and not hasattr(result, "nope")
    copy = pickle.loads(pickle.dumps(result))
    assert repr(copy) == repr(result) and copy.reason is qn.Reason.GRADIENT
    result.message = "<script>"
    assert "&lt;script&gt;" in result._repr_html_() and "<script>" not in result._repr_html_()


def test_trace_progress_and_plot(capsys):
    pytest.importorskip("tqdm")
    pytest.importorskip("matplotlib").use("agg")
    result = qn.minimize(fun, X0, jac=grad, trace=True, progress=True, return_all=True)
    assert f"{result.nit}it" in capsys.readouterr().err
    assert list(result.trace["fun"]) == [fun(x) for x in result.allvecs]
    (line,) = qn.plot_convergence(result).lines
    assert list(line.get_ydata()) == [np.abs(grad(x)).max() for x in result.allvecs]
    with pytest.raises(ValueError, match="trace=True"):
        qn.plot_convergence(qn.minimize(fun, X0))


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "tqdm.auto", None)
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match="needs tqdm"):
        qn.minimize(fun, X0, progress=True)
    with pytest.raises(ImportError, match="needs matplotlib"):
        qn.plot_convergence(qn.minimize(fun, X0, trace=True))


def test_show_config_and_the_command(capsys):
    from qnfast.__main__ import main

    qn.show_config()
    assert main(["--n", "8", "--method", "ssbfgs", "--compare"]) == 0
    out = capsys.readouterr().out
    assert "fused" in out and "qnfast ssbfgs" in out and "SciPy L-BFGS-B" in out
    with pytest.raises(SystemExit):
        main(["--n", "0"])
    assert "n must be" in capsys.readouterr().err


def test_ctrl_c_while_hess_inv_is_formed_keeps_the_result(monkeypatch):
    def interrupted(*args, **keywords):
        raise KeyboardInterrupt

    monkeypatch.setattr("qnfast._problems.forms.CholeskyForm.hess_inv", interrupted)
    with pytest.raises(KeyboardInterrupt) as caught:
        qn.minimize(fun, X0, jac=grad, form="cholesky")
    result = caught.value.qnfast_result
    assert (
        result.success and result.x == pytest.approx([1, 1], abs=1e-5) and result.hess_inv is None
    )
