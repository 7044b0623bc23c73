"""What constraints share with the rest of minimize, and what is refused."""

import pickle
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pytest
from scipy import optimize, sparse
from scipy.optimize import LinearConstraint, NonlinearConstraint

import qnfast as qn
from asv_bench.suite.matrices import eye

both_forms = pytest.mark.parametrize("form", ["cholesky", "limited"])
TARGET = np.array([3.0, -2, 1, 4, -3])
PLANE = LinearConstraint(np.ones(5), 1, 1)


def distance(x, target=TARGET):
    return (x - target) @ (x - target)


def series(data):
    return pytest.importorskip("pandas").Series(data)


def never(x):
    raise AssertionError("it was evaluated")


@pytest.mark.parametrize("method", [None, "sqp", "SLSQP"])
def test_multipliers_have_the_order_and_signs_of_slsqp(method):
    constraints = [
        NonlinearConstraint(lambda x: x[:3], [-1, -1, 2], [1, np.inf, 2], lambda x: eye(3, 5)),
        {"type": "ineq", "fun": lambda x, a, b: a * b - x[3], "args": (1, 2)},
        LinearConstraint(sparse.csr_array([[0, 0, 0, 1.0, 1]]), -9, 9),
        {"type": "EQ", "fun": lambda x: [x[4] + 1], "jac": lambda x: np.eye(5)[4]},
    ]
    result = qn.minimize(distance, np.zeros(5), method=method, constraints=constraints, tol=1e-12)
    assert result.x == pytest.approx([1, -1, 2, 2, -1])
    assert result.multipliers == pytest.approx([2, 4, 4, 0, 0, 0, 2, 4], abs=1e-6)
    with pytest.warns(optimize.OptimizeWarning, match="Equality and inequality constraints"):
        theirs = optimize.minimize(distance, np.zeros(5), constraints=constraints, tol=1e-12)
    if "multipliers" in theirs:  # from SciPy 1.16
        assert result.multipliers == pytest.approx(theirs.multipliers, abs=1e-4)


def test_through_scipy():
    for method in (qn.scipy_method(), qn.scipy_method("slsqp")):
        options = {"ftol": 1e-9, "maxiter": 50, "iprint": 2, "eps": 1e-7}
        result = optimize.minimize(
            distance, np.zeros(5), method=method, constraints=PLANE, options=options
        )
        assert result.x == pytest.approx(TARGET - 0.4) and result.maxcv < 1e-12
    found = optimize.shgo(
        lambda x: x @ x,
        [(-2, 2)] * 2,
        constraints={"type": "ineq", "fun": lambda x: x[0] + x[1] - 0.6},
        minimizer_kwargs={"method": qn.scipy_method()},
    )
    assert found.x == pytest.approx([0.3, 0.3])


def test_slsqp_without_constraints():
    result = qn.minimize(optimize.rosen, [-1.2, 1], method="slsqp", bounds=[(None, 0.5)] * 2)
    assert result.x == pytest.approx([0.5, 0.25]) and list(result.active_mask) == [1, 0]
    assert result.maxcv == 0 and result.multipliers.shape == (0,)


def test_a_native_objective():
    problem = qn.problems.rosenbrock(2)
    result = qn.minimize(problem.native, problem.x0, constraints=LinearConstraint([1, 0], 0.5, 0.5))
    assert result.x == pytest.approx([0.5, 0.25])


@both_forms
def test_observers_and_limits(form):
    def solve(**keywords):
        return qn.minimize(
            optimize.rosen,
            np.zeros(5),
            jac=optimize.rosen_der,
            constraints=PLANE,
            form=form,
            **keywords,
        )

    def stop(x):
        raise StopIteration

    seen = []
    result = solve(
        callback=lambda intermediate_result: seen.append(intermediate_result),
        return_all=True,
    )
    assert np.array_equal([now.x for now in seen], result.allvecs[1:])
    assert [now.nit for now in seen] == list(range(1, result.nit + 1))
    assert [now.fun for now in seen] == [optimize.rosen(now.x) for now in seen]
    assert solve(callback=stop).reason == qn.Reason.STOPPED
    assert (solve(maxiter=3).nit, solve(maxiter=3).reason) == (3, qn.Reason.MAXITER)
    assert solve(maxtime=0).reason == qn.Reason.MAXTIME
    for limit in (1, 2, 7):
        cut = solve(maxfun=limit)
        assert (cut.reason, cut.nfev, cut.fun) == (qn.Reason.MAXFUN, limit, optimize.rosen(cut.x))


@both_forms
def test_the_trace_shows_each_violation(form):
    sphere = {"type": "eq", "fun": lambda x: x @ x - 1}
    result = qn.minimize(
        distance, np.ones(5), constraints=sphere, form=form, trace=True, return_all=True
    )
    expected = [abs(x @ x - 1) for x in result.allvecs]
    assert max(expected) > 1 and result.trace["maxcv"] == pytest.approx(expected, abs=1e-12)


@both_forms
def test_an_exception_in_a_constraint_carries_the_result(form):
    calls = []

    def fragile(x):
        calls.append(x)
        x[:] = 0  # which must not reach the solver
        if len(calls) == 4:
            raise KeyError
        return 1.0

    constraint = {"type": "ineq", "fun": fragile, "jac": np.zeros_like}
    with pytest.raises(KeyError) as caught:
        qn.minimize(
            optimize.rosen, [-1.2, 1], jac=optimize.rosen_der, constraints=constraint, form=form
        )
    so_far = caught.value.qnfast_result
    assert so_far.reason == qn.Reason.EXCEPTION and so_far.fun == optimize.rosen(so_far.x)


@both_forms
def test_a_batch_is_its_single_solves(form):
    targets = np.random.default_rng(0).normal(size=(6, 5))
    starts, given = np.zeros((6, 5)), {"constraints": [PLANE], "bounds": [(0, 1)], "form": form}
    starts[0] = np.nan
    batch = qn.minimize_many(
        distance, starts, jac="2-point", batch_args=targets, workers=2, **given
    )
    batch = pickle.loads(pickle.dumps(batch))
    assert list(batch.success) == [False] + [True] * 5 and batch.best.fun == batch.fun[1:].min()
    for i in range(1, 6):
        level = np.max((np.cumsum(np.sort(targets[i])[::-1]) - 1) / np.arange(1, 6))
        assert batch.x[i] == pytest.approx(np.maximum(targets[i] - level, 0), abs=1e-4)
        np.testing.assert_equal(
            dict(batch[i]), dict(qn.minimize(distance, starts[i], targets[i], **given))
        )


def test_a_batch_on_processes():
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        batch = qn.minimize_many(np.linalg.norm, np.eye(5), constraints=PLANE, executor=pool)
    assert batch.x == pytest.approx(0.2, abs=1e-5) and batch.multipliers == pytest.approx(0.2**0.5)


@pytest.mark.parametrize(
    "keywords, words",
    [
        ({"method": "bfgs"}, 'cannot take constraints; leave it out, or use "sqp"'),
        ({"method": qn.updates.SR1()}, "cannot take constraints"),
        ({"form": "compact"}, 'use "auto", "cholesky" or "limited"'),
        ({"line_search": "exact"}, "line_search does not apply to constraints"),
        ({"hess_inv0": np.eye(2)}, "hess_inv0 does not apply"),
        ({"callback": 3}, "callback must be callable"),
        ({"bounds": [(1, 0)] * 2}, "bounds at index 0"),
    ],
)
def test_refused_before_any_evaluation(keywords, words):
    with pytest.raises((ValueError, TypeError), match=words):
        qn.minimize(never, [1.0, 2], constraints={"type": "eq", "fun": never}, **keywords)


def test_covariance_refuses_active_constraints():
    with pytest.raises(ValueError, match="active constraints"):
        qn.covariance(distance, qn.minimize(distance, np.zeros(5), constraints=PLANE))


@pytest.mark.parametrize(
    "constraint, words",
    [
        (np.sum, r"constraints\[1\] must be a dict"),
        ({"type": "less", "fun": np.sum}, r'constraints\[1\]\["type"\] must be one of'),
        ({"type": "eq"}, 'needs the keys "type" and "fun"'),
        ({"type": "eq", "fun": lambda x: None}, r"value of constraints\[1\] is None"),
        (
            {"type": "eq", "fun": lambda x: x[: 1 + x.any()]},
            "returned 2 values, but at x0 it gave 1",
        ),
        (
            {"type": "eq", "fun": np.sum, "jac": lambda x: x[:3]},
            r"shape \(3,\), but needs \(1, 5\)",
        ),
        ({"type": "eq", "fun": np.sum, "jac": "exact"}, r"jac of constraints\[1\] must be one of"),
        (LinearConstraint(np.ones(4), 0, 1), r"constraints\[1\].A has shape \(1, 4\)"),
        (LinearConstraint(np.full(5, np.inf), 0, 1), "A must be finite"),
        (NonlinearConstraint(np.sum, 1, 0), "admit no value"),
        (
            NonlinearConstraint(np.sin, 0, 1, finite_diff_jac_sparsity=np.eye(4)),
            r"finite_diff_jac_sparsity has shape \(4, 4\)",
        ),
        (NonlinearConstraint(np.sin, [0, 0], 1), "but it has 5 rows"),
    ],
)
def test_a_bad_constraint_is_named(constraint, words):
    with pytest.raises((ValueError, TypeError), match=words):
        qn.minimize(distance, np.zeros(5), constraints=[PLANE, constraint])


def test_covariance_allows_inactive_constraints():
    loose = LinearConstraint(np.ones(5), -100, 100)
    result = qn.minimize(distance, np.zeros(5), constraints=loose)
    expected = qn.covariance(distance, qn.minimize(distance, np.zeros(5)))
    assert qn.covariance(distance, result) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("kind", [tuple, list, np.array, iter, dict.fromkeys, series])
def test_any_iterable_is_unpacked_as_args(kind):
    args = kind([2, 8])
    budget = {"type": "ineq", "fun": lambda x, price, total: total - price * x[0], "args": args}
    assert qn.minimize(lambda x: -x[0], [0], constraints=budget).x == pytest.approx([4])


@pytest.mark.parametrize("kind", [dict, series])
def test_args_stay_whole_for_a_single_parameter(kind):
    args = kind({"total": 4, "spare": 0})
    budget = {"type": "ineq", "fun": lambda x, row: row["total"] - x[0], "args": args}
    assert qn.minimize(lambda x: -x[0], [0], constraints=budget).x == pytest.approx([4])


@both_forms
@pytest.mark.parametrize("scheme", ["2-point", "3-point", "cs"])
def test_a_sparsity_pattern_saves_calls(scheme, form):
    target, calls = np.linspace(0.5, 3, 100), []
    limit = NonlinearConstraint(
        lambda x: calls.append(0) or x**2, 0, 4, scheme, finite_diff_jac_sparsity=np.eye(100)
    )
    result = qn.minimize(
        lambda x: (distance(x, target), 2 * (x - target)),
        np.ones(100),
        jac=True,
        constraints=limit,
        form=form,
    )
    assert result.success and result.x == pytest.approx(np.minimum(target, 2), abs=1e-5)
    assert len(calls) < 6 * result.nfev


@pytest.mark.parametrize(
    "constraint",
    [
        {"type": "ineq", "fun": lambda x: x.sum() <= 1},
        {"type": "eq", "fun": lambda x: x.sum() <= 1},
        {"type": "ineq", "fun": lambda x: [9 - x[0], bool(x.sum() <= 1)]},
        NonlinearConstraint(lambda x: x[:2] + x[2:].sum() + x[1::-1] <= 1, 0, np.inf),
    ],
)
@pytest.mark.parametrize("start", [0, 1])
def test_a_bool_warns_and_false_is_not_met(constraint, start):
    with pytest.warns(RuntimeWarning, match="constraints returns a bool.*b - a") as caught:
        result = qn.minimize(distance, np.full(5, start), constraints=constraint)
    assert caught[0].filename == __file__
    assert result.maxcv == (result.x.sum() > 1)
    assert not result.success or result.x == pytest.approx(TARGET - 0.4, abs=1e-3)


def test_maxtime_holds_while_differences_are_kept_feasible():
    """Each of the 200 points is tried on the constraint before f is called at any."""
    calls = []

    def slow(x):
        calls.append(time.sleep(0.02))
        return x.sum()

    kept = optimize.NonlinearConstraint(slow, 1, np.inf, keep_feasible=True)
    result = qn.minimize(lambda x: x @ x, np.ones(200), constraints=kept, maxtime=0.1)
    assert result.reason == qn.Reason.MAXTIME and len(calls) < 20
