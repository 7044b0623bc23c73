"""What users stored with any release opens whole. stored/samples.py made the files."""

import importlib.util
import pickle
import pickletools

import numpy as np
import pytest
from scipy import optimize
from stored import samples
from stored.samples import HERE, PROBLEM
from support import FORMS, assert_close, assert_stationary, finish

import qnfast as qn

needs_numpy_2_names = pytest.mark.skipif(
    importlib.util.find_spec("numpy._core") is None, reason="the arrays were pickled by NumPy 2"
)
CHECKPOINTS = sorted(path.stem for path in HERE.glob("version*-*.pickle"))


@pytest.fixture(params=sorted(HERE.glob("version?.pickle")), ids=lambda path: path.stem)
def stored(request):
    return pickle.loads(request.param.read_bytes())


@needs_numpy_2_names
def test_pickled_parts(stored):
    assert stored["parts"] == samples.parts()[: len(stored["parts"])]
    result = stored["scipy_method"](PROBLEM.fun, PROBLEM.x0, jac=PROBLEM.grad)
    assert_stationary(result, PROBLEM.fun_and_grad)
    stored["scipy_hessian"].initialize(2, "hess")
    assert np.array_equal(stored["scipy_hessian"].get_matrix(), np.eye(2))
    assert stored["native"](PROBLEM.x0)[0] == pytest.approx(stored["problem"].fun(PROBLEM.x0))


@needs_numpy_2_names
def test_pickled_results(stored):
    for name, (result, H) in stored["results"].items():
        assert type(result) is qn.Result and result.reason.name in repr(result)
        assert result.fun == pytest.approx(PROBLEM.fun(result.x), rel=1e-4, abs=0)
        assert_close(result.hess_inv @ np.eye(12), H)
        if name != "preconditioned":
            again = qn.minimize(PROBLEM.native, result.x, hess_inv0=result.hess_inv)
            assert_stationary(again, PROBLEM.fun_and_grad)
    assert stored["root"].x == pytest.approx([2, 3]) and stored["root"].reason is qn.Reason.RESIDUAL
    assert stored["batch"].best.fun == stored["batch"].fun.min() and "2 of 2" in repr(
        stored["batch"]
    )
    assert stored["check"] and "agrees" in repr(stored["check"])


@needs_numpy_2_names
def test_a_pickled_batch_of_roots():
    batch = pickle.loads((HERE / "version3.pickle").read_bytes())["roots"]
    assert_close(batch.x, [[2, 3], [-2, 3]], 1e-8)
    assert batch[1].reason is qn.Reason.RESIDUAL and "2 of 2" in repr(batch)


@needs_numpy_2_names
def test_a_pickled_solver_runs_on():
    solver = pickle.loads((HERE / "version2.pickle").read_bytes())["solver"]
    assert solver.result().nfev == 20
    assert_stationary(finish(solver, PROBLEM.fun_and_grad), PROBLEM.fun_and_grad)


@needs_numpy_2_names
def test_a_pickled_hessian_goes_on():
    strategy = pickle.loads((HERE / "version5.pickle").read_bytes())["used_hessian"]
    strategy.update([0, 1], [0, 5])
    assert_close(strategy.get_matrix(), np.diag([3, 5]))


@needs_numpy_2_names
def test_pickled_constrained_results():
    stored = pickle.loads((HERE / "version6.pickle").read_bytes())
    assert stored["constrained"].multipliers == pytest.approx([0.5**0.5])
    batch = stored["constrained batch"]
    assert list(batch.maxcv) == [0.5, 0.5] and "constraints is off" in batch[1].message


@needs_numpy_2_names
def test_pickled_fits():
    stored = pickle.loads((HERE / "version7.pickle").read_bytes())
    assert stored["fit"].cost == pytest.approx(0.25)
    (popt, pcov), curves = stored["curve"], stored["curves"]
    assert (popt[0], pcov[0, 0]) == pytest.approx((1, 1)) and "slope" in repr(stored["curve"])
    assert curves.errors[0] == pytest.approx([1]) and curves[1].reason is qn.Reason.BAD_START


def test_pickles_name_only_modules_that_stay():
    words = {word for _, word, _ in pickletools.genops(pickle.dumps(samples.pickled(), 4))}
    private = {word for word in words if isinstance(word, str) and word.startswith("qnfast._")}
    assert private == {"qnfast._pickled"}


@needs_numpy_2_names
@pytest.mark.parametrize("name", CHECKPOINTS)
def test_a_checkpoint_opens_whole_and_runs_on(name):
    """Beside each file is the result that its release gave, and the point that it awaited."""
    expected, awaited = pickle.loads((HERE / f"{name}.pickle").read_bytes())
    solver = qn.Solver.load(HERE / f"{name}.npz")
    actual = solver.result()
    for field in [
        "x",
        "fun",
        "jac",
        "reason",
        "nit",
        "nfev",
        "njev",
        "nskip",
        "nsafeguard",
        "nreset",
        "method",
        "form",
    ]:
        np.testing.assert_array_equal(actual[field], expected[field])
    np.testing.assert_equal(actual.trace, expected.trace)
    assert_close(actual.hess_inv, expected.hess_inv, 1e-13)
    assert solver.done == (awaited is None)
    fun = samples.lying if "stalled" in name else PROBLEM.fun_and_grad
    if awaited is not None:
        assert np.array_equal(qn.Solver.load(HERE / f"{name}.npz").ask(), awaited)
        solver.tell(*fun(awaited))
    result = finish(solver, fun)
    assert list(result.trace["nit"]) == list(range(result.nit + 1))
    if "stalled" in name:
        assert result.reason == qn.Reason.WRONG_GRADIENT
    else:
        assert result.success and np.abs(PROBLEM.grad(result.x)).max() <= 1e-5


@pytest.mark.parametrize("form", FORMS)
def test_a_version_1_file_of_each_form(form):
    """The files hold Rosenbrock's problem at n = 12, within [-2, 2], after 3 evaluations."""
    problem = qn.problems.rosenbrock(12)
    file = HERE / f"version1-{form}.npz"
    solver = qn.Solver.load(file)
    stored = solver.result()
    assert (stored.nfev, stored.form) == (3, form) and stored.trace["nit"][-1] == stored.nit > 0
    assert stored.fun == pytest.approx(problem.fun(stored.x))
    with np.load(file, allow_pickle=False) as content:
        assert_close(-(stored.hess_inv @ stored.jac), content["state.d"])
    assert finish(solver, problem.fun_and_grad).x == pytest.approx(problem.solution, abs=1e-4)


@needs_numpy_2_names
@pytest.mark.parametrize("path", sorted(HERE.glob("constrained*.npz")), ids=lambda path: path.stem)
def test_a_solver_with_constraints_opens_whole_and_runs_on(path):
    """Beside each file are its result and the same solver as a pickle."""
    expected, pickled = pickle.loads(path.with_suffix(".pickle").read_bytes())
    given = {"bounds": [(-1, 1)] * 12, "constraints": samples.constraints(), "tol": 1e-12}
    for solver in (qn.Solver.load(path, samples.constraints()), pickled):
        actual = solver.result()
        for field in ("x", "fun", "jac", "maxcv", "multipliers", "nit", "nfev", "active_mask"):
            np.testing.assert_array_equal(actual[field], expected[field])
        result = finish(solver, PROBLEM.fun_and_grad)
        assert result.success and result.maxcv < 1e-6 and result.nfev > expected.nfev
        polished = optimize.minimize(PROBLEM.fun, result.x, jac=PROBLEM.grad, **given)
        assert result.fun == pytest.approx(polished.fun)


@pytest.mark.parametrize(
    "path",
    [
        "config.show_config",
        "covariance.covariance",
        "gradient_check.check_gradient",
        "minimize.minimize",
        "root.root",
    ],
)
def test_a_pickled_function_of_the_second_release(path):
    module, name = path.split(".")
    assert pickle.loads(f"cqnfast._calls.{module}\n{name}\n.".encode()) is getattr(qn, name)


def test_functions_are_pickled_under_their_public_names():
    for name in qn.__all__:
        if callable(function := getattr(qn, name)):
            assert pickle.dumps(function, 0).startswith(f"cqnfast\n{name}\n".encode()), name


@needs_numpy_2_names
def test_pickled_batches_of_every_kind_slice_and_pickle_again(stored):
    for name in stored.keys() & {"batch", "roots", "constrained batch", "curves"}:
        batch = stored[name]
        last = pickle.loads(pickle.dumps(batch[1:]))
        assert type(batch) is qn.BatchResult and list(last.nfev) == [batch.nfev[1]]
        np.testing.assert_equal(dict(last[0]), dict(batch[1]))
