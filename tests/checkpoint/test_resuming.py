"""Ask and tell, and runs that are saved and resumed."""

import copy
import pickle
from operator import attrgetter

import numpy as np
import pytest
from editing import rewrite
from support import FORMS, ROSENBROCK, Convex, Recorder, finish, spd

import qnfast as qn
from qnfast import updates as U

N = 10
SETUPS = [
    *({"form": form, "maxcor": 3} for form in FORMS),
    *(
        {"form": form, "bounds": [(-0.5, 0.5)] * N, "x_scale": np.arange(1, N + 1)}
        for form in FORMS
    ),
    *({"form": form, "hess_inv0": spd(N) / 50, "restart": 5} for form in FORMS),
    {"kernel": "blas"},
    {"pair_precision": "single", "maxcor": 3},
    {"scaling": "each"},
    {"scaling": "each", "form": "compact"},
    {"method": "conic"},
    {"method": "coope-price", "trace": True},
    {"method": "rdfp"},
    {"method": U.Greenstadt(spd(N))},
    {"method": U.Shanno(np.inf), "gtol": 0},
    {"method": U.Pearson(1)},
    {"method": U.Adachi((1, 0), (1, 0), (0, 1), (0, 1))},
    {"method": U.ConvexClass(0.5), "direction": qn.Revised(0.1, np.full(N, 0.1))},
]


def assert_resumes(fun, x0, keywords, path, every):
    """A solver that is saved and loaded all along takes the very steps of `minimize`."""
    expected, actual = Recorder(fun), Recorder(fun)
    reference = qn.minimize(expected, x0, jac=True, maxfun=90, **keywords)
    solver = qn.Solver(x0, maxfun=90, **keywords)
    while not solver.done:
        x = solver.ask()
        if len(actual.points) % every == 0:
            solver.save(path)
            solver = qn.Solver.load(path)
        solver.tell(*actual(x))
    solver.save(path)
    result = qn.Solver.load(path).result()
    assert np.array_equal(actual.points, expected.points)
    assert np.array_equal(result.hess_inv, reference.hess_inv)
    assert repr(result) == repr(reference)


@pytest.mark.parametrize("keywords", SETUPS, ids=lambda k: "-".join(map(str, k.values()))[:25])
def test_resuming_is_bit_for_bit(keywords, tmp_path):
    fun = Convex(N)
    assert_resumes(fun, fun.x0, keywords, tmp_path / "state", 3)


@pytest.mark.parametrize("form", ["inverse", "compact"])
def test_resuming_while_pairs_turn_into_a_matrix(form, tmp_path):
    fun = Convex(64)
    assert_resumes(fun, fun.x0, {"form": form}, tmp_path / "state", 1)


@pytest.mark.parametrize("form", ["inverse", "compact"])
def test_resuming_with_deferred_updates(form, tmp_path):
    fun = Convex(150, condition=1000)
    assert_resumes(fun, fun.x0, {"form": form}, tmp_path / "state", 7)


@pytest.mark.parametrize("form", ["inverse", "limited"])
def test_resuming_within_a_diagnosis(form, tmp_path):
    fun = Convex(N)
    assert_resumes(lambda x: (fun(x)[0], -fun(x)[1]), fun.x0, {"form": form}, tmp_path / "state", 1)


@pytest.mark.parametrize("keywords", SETUPS, ids=lambda k: "-".join(map(str, k.values()))[:25])
def test_the_durable_part_is_enough(keywords, tmp_path):
    """As under a later release, which does not know the exact part's layout."""
    fun, path = Convex(N), tmp_path / "state"
    solver = qn.Solver(fun.x0, **keywords)
    reference = qn.minimize(fun, fun.x0, jac=True, **keywords)
    for count in range(8):
        x, before = solver.ask(), solver.result()
        solver.save(path)
        rewrite(path, "exact layout", "another")
        solver = qn.Solver.load(path)
        assert np.array_equal(solver.ask(), x) and repr(solver.result()) == repr(before)
        assert np.array_equal(solver.result().hess_inv, before.hess_inv) and before.nfev == count
        solver.tell(*fun(x))
    assert finish(solver, fun).x == pytest.approx(reference.x, abs=1e-4)


def test_any_exact_bytes_are_safe(tmp_path):
    fun, path, rng = Convex(3), tmp_path / "state", np.random.default_rng(0)
    solver, outcomes = qn.Solver(fun.x0, maxfun=60), set()
    while not solver.done:  # the wrong gradient leads through every phase
        solver.save(path)
        with np.load(path) as members:
            exact = members["exact.bytes"]
        for _ in range(4):
            garbled = exact.copy()
            garbled[rng.integers(len(exact), size=99)] = rng.integers(256, size=99)
            rewrite(path, "exact bytes", garbled)
            try:
                outcomes.add(finish(qn.Solver.load(path), fun).nfev <= 60)
            except ValueError:
                outcomes.add("refused")
        f, g = fun(solver.ask())
        solver.tell(f, -g)
    assert outcomes == {True, "refused"}


@pytest.mark.parametrize(
    "clone", [copy.copy, copy.deepcopy, lambda s: pickle.loads(pickle.dumps(s))]
)
@pytest.mark.parametrize("method", [None, "l-bfgs", U.Fletcher(attrgetter("sy"))], ids=str)
def test_a_copy_runs_on_by_itself(clone, method):
    fun = Convex(N)
    solver = qn.Solver(fun.x0, method, trace=True)
    for _ in range(5):
        solver.tell(*fun(solver.ask()))
    copied = finish(clone(solver), fun)
    assert solver.result().nfev == 5 and copied.success
    assert copied.x == pytest.approx(fun.solution, abs=1e-4)
    np.testing.assert_equal(finish(solver, fun).trace, copied.trace)


def test_misuse_harms_nothing():
    solver = qn.Solver(ROSENBROCK.x0)
    while not solver.done:
        with pytest.raises(RuntimeError, match="must follow ask"):
            solver.tell(1.0, [1, 1])
        solver.ask()[:] = np.nan
        with pytest.raises(ValueError, match="wrong length"):
            solver.tell(1.0, [1, 1, 1])
        assert solver.result().reason == qn.Reason.RUNNING
        solver.tell(*ROSENBROCK.fun_and_grad(solver.ask()))
    with pytest.raises(RuntimeError, match="done"):
        solver.ask()
    reference = qn.minimize(ROSENBROCK.fun_and_grad, ROSENBROCK.x0, jac=True)
    assert repr(solver.result()) == repr(reference)


def test_resuming_within_the_longest_second_order_check(tmp_path):
    """Eight variables are the most that its products span."""
    c = 4 * np.random.default_rng(0).normal(size=8)

    def entropy(x):
        return np.sum(x * np.log(x) + c * x), np.log(x) + 1 + c

    assert_resumes(entropy, np.ones(8), {"bounds": [(1e-12, None)] * 8}, tmp_path / "run", 1)
