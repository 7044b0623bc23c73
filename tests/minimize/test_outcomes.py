"""Success is true, failure is explained, and awkward objectives do no harm."""

import itertools

import numpy as np
import pytest
from reported_troubles import CASES
from support import (
    FORMS,
    NAMES,
    NOT_FINITE_IN_PLACES,
    ROSENBROCK,
    WITH_AND_WITHOUT,
    Convex,
    Recorder,
)

import qnfast as qn
from qnfast import Reason

pytestmark = NOT_FINITE_IN_PLACES
fun, grad, X0 = ROSENBROCK.fun, ROSENBROCK.grad, ROSENBROCK.x0


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_reported_troubles(case):
    assert case["check"](qn.minimize(case["fun"], case["x0"].copy(), **case["kwargs"])), case["why"]


@WITH_AND_WITHOUT
@pytest.mark.parametrize("offset", [0, 1])
@pytest.mark.parametrize("scale", [1e-200, 1e-50, 1e-8, 1e8, 1e50, 1e200])
def test_the_units_of_f(scale, offset, exact):
    result = qn.minimize(
        lambda x: scale * (offset + fun(x)), X0, jac=exact and (lambda x: scale * grad(x))
    )
    assert result.success and result.x == pytest.approx([1, 1], abs=1e-4)


@WITH_AND_WITHOUT
@pytest.mark.parametrize("x0", [X0, [0, 0]])
@pytest.mark.parametrize("units", [(1e6, 1e-6), (1e-6, 1e6), (1e8, 1e8), (1e-8, 1e-8), (1, 1e9)])
def test_the_units_of_x(units, x0, exact):
    u = np.array(units)
    result = qn.minimize(lambda x: fun(x / u), x0 * u, jac=exact and (lambda x: grad(x / u) / u))
    assert result.success and result.x / u == pytest.approx([1, 1], abs=1e-3)


def test_x_scale_is_a_change_of_variables():
    u = 2.0 ** np.array([100, -100])
    plain = qn.minimize(fun, X0, jac=grad, maxiter=15, x_scale=1, method="bfgs")
    scaled = qn.minimize(
        lambda x: fun(x / u),
        X0 * u,
        jac=lambda x: grad(x / u) / u,
        maxiter=15,
        x_scale=u,
        method="bfgs",
    )
    assert scaled.x / u == pytest.approx(plain.x, rel=1e-8)


@pytest.mark.parametrize(
    ("f", "g", "x0", "solution"),
    [
        (
            lambda x: np.exp(x[0] - 1e6) - 1e-7 * x[0],
            lambda x: np.exp(x - 1e6) - 1e-7,
            [0],
            [1e6 + np.log(1e-7)],
        ),
        (
            lambda x: 1 - np.exp(-((x[0] - 10) ** 2)),
            lambda x: 2 * (x - 10) * np.exp(-((x - 10) ** 2)),
            [0],
            [10],
        ),
        (lambda x: np.cosh(x - 1).sum(), lambda x: np.sinh(x - 1), [400, -300], [1, 1]),
    ],
    ids=["wall", "plateau", "huge first gradient"],
)
def test_awkward_shapes(f, g, x0, solution):
    result = qn.minimize(f, x0, jac=g)
    assert result.success and result.x == pytest.approx(solution, rel=1e-5)


@WITH_AND_WITHOUT
def test_noise_is_measured(exact):
    rng = np.random.default_rng(0)
    noisy = qn.minimize(lambda x: fun(x) + 1e-9 * rng.normal(), X0, jac=exact and grad)
    single = qn.minimize(lambda x: 1 + fun(x.astype("f4")), X0, jac=exact and grad)
    for result in (noisy, single):
        assert result.success and result.x == pytest.approx([1, 1], abs=3e-3)


def ridge(x):
    return 10 * abs(x[1] - x[0] ** 2) + (1 - x[0]) ** 2


def test_differences_do_not_take_a_kink_for_noise():
    """The path along it hangs on the last bit, so one start would prove little."""
    for x0 in X0 * np.random.default_rng(0).normal(1, 0.1, (60, 2)):
        assert qn.minimize(ridge, x0).reason == Reason.KINK, x0.tolist()


@pytest.mark.parametrize(
    ("f", "keywords", "reason", "status", "words"),
    [
        (lambda x: np.nan, {}, Reason.BAD_START, 3, "NaN"),
        (fun, {"jac": lambda x: [np.nan, 1]}, Reason.BAD_GRADIENT, 3, "derivative"),
        (
            lambda x: np.sqrt(x[1]),
            {"jac": lambda x: [0, 0.5 / np.sqrt(x[1])]},
            Reason.DOMAIN_EDGE,
            3,
            "domain",
        ),
        (lambda x: -x.sum(), {}, Reason.UNBOUNDED, 2, "unbounded below"),
        (lambda x: -np.exp(x[1]), {}, Reason.UNBOUNDED, 2, "unbounded below"),
        (lambda x: 1e20 + fun(x), {}, Reason.FLAT, 2, "flat"),
        (ridge, {}, Reason.KINK, 2, "kink"),
        (lambda x: 1e6 + fun(x), {"gtol": 1e-12}, Reason.PRECISION, 2, "noise"),
        (fun, {"jac": lambda x: -grad(x)}, Reason.WRONG_GRADIENT, 2, "gradient disagrees"),
        (fun, {"jac": lambda x: grad(x) + [0, 0.1]}, Reason.WRONG_GRADIENT, 2, "component 1"),
        (fun, {"maxiter": 3}, Reason.MAXITER, 1, "maxiter"),
        (fun, {"maxtime": 0}, Reason.MAXTIME, 1, "maxtime"),
    ],
)
def test_a_failure_names_its_cause_and_keeps_the_best_point(f, keywords, reason, status, words):
    recorder = Recorder(f)
    result = qn.minimize(recorder, X0, **keywords)
    assert (result.success, result.reason, result.status) == (False, reason, status)
    assert words in result.message and not recorder.repeats()
    if reason != Reason.BAD_START:
        assert result.fun == f(result.x) == min(filter(np.isfinite, recorder.values))


@pytest.mark.parametrize("wrong", [0, 11, 22])
def test_the_wrong_component_is_found(wrong):
    problem = Convex(23)
    result = qn.minimize(
        lambda x: problem(x)[0],
        problem.x0,
        jac=lambda x: problem(x)[1] + 3 * (np.arange(23) == wrong),
    )
    assert f"component {wrong}." in result.message


@pytest.mark.parametrize("jac", [grad, None, "3-point", "cs"])
def test_maxfun_is_hard(jac):
    for maxfun in range(1, 30):
        recorder = Recorder(fun)
        result = qn.minimize(recorder, X0, jac=jac, maxfun=maxfun)
        assert result.reason == Reason.MAXFUN and result.nfev == len(recorder.points) <= maxfun
        assert result.fun == fun(result.x)


@pytest.mark.parametrize("jac", [grad, None])
@pytest.mark.parametrize("kind", [ZeroDivisionError, KeyboardInterrupt, StopIteration])
def test_an_exception_carries_the_result(kind, jac):
    error, recorder = kind("mine"), Recorder(fun)

    def failing(x):
        if len(recorder.points) == 20:
            raise error
        return recorder(x)

    with pytest.raises(kind) as caught:
        qn.minimize(failing, X0, jac=jac)
    result = caught.value.qnfast_result
    assert caught.value is error and not result.success
    assert result.fun == fun(result.x) == min(recorder.values)


def awkward_objectives(rng):
    problem, shift = Convex(4, int(rng.integers(99))), rng.normal(size=4)
    noise = np.random.default_rng(1)

    def holed(x):
        return (np.nan, x) if np.sin(40 * x[0]) > 0.8 else problem(x)

    return [
        problem,
        holed,
        qn.problems.powell().fun_and_grad,
        lambda x: (1e40 * problem(x)[0], 1e40 * problem(x)[1]),
        lambda x: (1e-40 * problem(x)[0], 1e-40 * problem(x)[1]),
        lambda x: (problem(x)[0] + 1e-4 * noise.normal(), problem(x)[1]),
        lambda x: (np.abs(x - shift).sum(), np.sign(x - shift)),
        lambda x: (np.floor(x).sum() ** 2, np.ones(4)),
        lambda x: (shift @ x, shift),
        lambda x: (np.sum(x**3), 3 * x**2),
        lambda x: (np.sin(x).sum(), np.cos(x)),
        lambda x: (problem(x)[0], problem(x)[1][::-1]),
    ]


@pytest.mark.parametrize(
    ("method", "form"),
    [
        (method, form)
        for method, form in itertools.product([None, *NAMES[:-2]], FORMS)
        if form != "limited" or method in (None, "bfgs", "coope-price", "rbfgs", "conic")
    ],
)
def test_success_implies_the_test_and_nothing_hangs(method, form):
    rng = np.random.default_rng(len(str(method)) + 20 * FORMS.index(form))
    for objective in awkward_objectives(rng):
        gtol, side = rng.choice([None, 1e-6]), rng.choice([np.inf, 1.0])
        recorder = Recorder(objective)
        result = qn.minimize(
            recorder,
            rng.normal(size=4),
            jac=True,
            method=method,
            form=form,
            gtol=gtol,
            bounds=[(-side, side)] * 4,
            maxiter=300,
        )
        assert (
            result.nfev == len(recorder.points) < 50_000 and np.abs(recorder.points).max() <= side
        )
        assert result.fun in recorder.values or np.isnan(result.fun)
        if result.success:
            g = objective(result.x)[1]
            projected = np.abs(np.clip(g, result.x - side, result.x + side)).max()
            if result.reason == Reason.GRADIENT:
                assert projected <= (gtol or 1e-5)
            else:
                share = 1e-6 if result.reason == Reason.DECREASE else 1e-12
                assert gtol is None
                assert projected <= share * np.abs(objective(result.x + 1)[1]).max()
        elif np.isfinite(result.fun):
            assert result.fun == min(filter(np.isfinite, recorder.values))


@pytest.mark.parametrize("scale", [1e-3, 1e-5])
def test_a_parameter_that_ends_far_smaller_than_it_starts(scale):
    logs = np.random.default_rng(0).normal(np.log(scale), 0.5, 5000)
    result = qn.minimize(
        lambda p: np.sum(np.log(p[0]) + (logs - np.log(p[1])) ** 2 / (2 * p[0] ** 2)), [1, 1]
    )
    assert result.success and result.x == pytest.approx([logs.std(), np.exp(logs.mean())], 1e-5)


def test_gtol_counts_the_truncation_error_of_differences():
    result = qn.minimize(lambda x: np.exp(x[0] - 1e3) - x[0] + 1e3, [1001], gtol=1e-6)
    assert result.success and abs(np.expm1(result.x[0] - 1e3)) <= 1e-6


@pytest.mark.parametrize("size", [1e-7, 1e-10])
def test_starting_at_a_minimum_near_zero_without_a_gradient(size):
    result = qn.minimize(lambda x: 1000 + np.arange(1, 11) @ x**2, size * np.cos(np.arange(10)))
    assert result.success and result.nfev < 700 and np.abs(result.x).max() < 1e-5
