"""The default test measures a minimum before it calls it one."""

import numpy as np
import pytest
from disguises import DISGUISES, PROBLEMS, Disguised
from scipy import optimize
from support import (
    FORMS,
    NOT_FINITE_IN_PLACES,
    WITH_AND_WITHOUT,
    Convex,
    Quadratic,
    Recorder,
    assert_close,
    assert_stationary,
    finish,
    over_seeds,
)

import qnfast as qn
from asv_bench.suite import reliability
from qnfast import Reason
from qnfast import updates as U

pytestmark = NOT_FINITE_IN_PLACES
ERRORS = {
    "plain": 2e-4,
    "units": 1e-3,
    "offsets": 2e-2,
    "noise": 3e-3,
    "single": 1e-2,
    "single x": 3e-3,
}


def solve(fun, x0, exact=True, **keywords):
    return qn.minimize(fun if exact else lambda x: fun(x)[0], x0, jac=exact, **keywords)


def wells(x):
    """From x[0] = 0, every gradient leads to the saddle at 0. The minima are at x[0] = +-1."""
    weights = np.linspace(1, 3, len(x) - 1)
    g = np.r_[4 * x[0] * (x[0] ** 2 - 1), 2 * weights * x[1:]]
    return (x[0] ** 2 - 1) ** 2 + weights @ x[1:] ** 2, g


def on_the_ridge(n):
    return np.r_[0.0, np.ones(n - 1)]


def in_a_well(x):
    return np.allclose(np.abs(x), np.arange(len(x)) == 0, atol=1e-4)


@WITH_AND_WITHOUT
@pytest.mark.parametrize("disguise", DISGUISES)
@pytest.mark.parametrize("problem", PROBLEMS)
@over_seeds(20)
def test_known_minimizers_in_disguise(problem, disguise, exact, seed):
    p = Disguised(problem, disguise, seed)
    result = qn.minimize(p if exact else p.value, p.x0, jac=exact)
    assert result.success
    assert p.error(result.x) < ERRORS[disguise]


@WITH_AND_WITHOUT
@pytest.mark.parametrize("n", [2, 6, 50])
@pytest.mark.parametrize(
    "keywords",
    [
        *({"form": form} for form in FORMS),
        *({"method": name} for name in ("dfp", "sr1", "ssbroyden", "rbfgs", "coope-price")),
        {"method": U.Pearson(2)},
        {"scaling": "each"},
        {"kernel": "blas"},
    ],
    ids=str,
)
def test_a_saddle_is_left(keywords, n, exact):
    result = solve(wells, on_the_ridge(n), exact, **keywords)
    assert result.success and in_a_well(result.x)


@WITH_AND_WITHOUT
@pytest.mark.parametrize("first", [(0, 2), (-2, 0), (-2, 2)])
def test_a_saddle_is_left_within_bounds(first, exact):
    recorder, box = Recorder(wells), np.array([first, (0.5, 2), (-1, 2)])
    result = solve(recorder, on_the_ridge(3), exact, bounds=box)
    assert result.success and np.abs(result.x) == pytest.approx([1, 0.5, 0], abs=1e-4)
    assert np.all((box[:, 0] <= recorder.points) & (recorder.points <= box[:, 1]))


def test_a_saddle_is_left_by_every_loop(tmp_path):
    x0 = on_the_ridge(4)
    alone, solver = solve(wells, x0), qn.Solver(x0)
    assert in_a_well(alone.x) and np.array_equal(finish(qn.Solver(x0), wells).x, alone.x)
    while not solver.done:
        solver.tell(*wells(solver.ask()))
        solver.save(tmp_path / "state")
        solver = qn.Solver.load(tmp_path / "state")
    assert np.array_equal(solver.result().x, alone.x)

    def rows(X):
        return tuple(map(np.array, zip(*map(wells, X))))

    for batch in (
        qn.minimize_many(wells, [x0] * 3, jac=True),
        qn.minimize_many(rows, [x0] * 3, vectorized=True),
    ):
        assert np.array_equal(batch.x, [alone.x] * 3)


def test_gtol_means_the_gradient_and_costs_nothing_more():
    recorder = Recorder(wells)
    result = solve(recorder, on_the_ridge(4), gtol=1e-5)
    assert result.success and result.x == pytest.approx(np.zeros(4), abs=1e-5)
    assert np.array_equal(recorder.points[-1], result.x)


@over_seeds(20)
def test_a_mixture_that_starts_with_equal_components(seed):
    rng = np.random.default_rng(seed)
    y = np.r_[rng.normal(-2, 1, 150), rng.normal(3, 0.7, 100)]

    def part(weight, mean, log_width):
        z = (y - mean) * np.exp(-log_width)
        return -np.logaddexp(0, weight) - log_width - z * z / 2

    def f(p):
        return -np.sum(np.logaddexp(part(-p[0], p[1], p[3]), part(p[0], p[2], p[4])))

    result = qn.minimize(f, np.zeros(5))
    assert result.success and result.fun < optimize.minimize(f, [0.4, -2, 3, 0, -0.35]).fun + 1e-3


@WITH_AND_WITHOUT
def test_a_start_at_a_corner_minimum(exact):
    result = solve(lambda x: (x @ x + 1, 2 * x), [0, 0], exact, bounds=[(0, 3)] * 2)
    assert result.success and result.x == pytest.approx([0, 0], abs=1e-6)


def test_a_start_at_zero_in_mixed_units():
    size = np.array([1e-8, 1e8])

    def fun(x):
        e = x / size - 1
        return e @ e + e.prod(), (2 * e + e[::-1]) / size

    result = solve(fun, [0, 0])
    assert result.success and result.x == pytest.approx(size, rel=1e-3, abs=0)


def test_a_valley_that_slopes_forever_is_no_success():
    def fun(x):
        across = x[0] - x[1]
        return across**2 + 1e-6 * x.sum() + 1, 2 * across * np.array([1, -1]) + 1e-6

    assert not solve(fun, [1, 0]).success


@pytest.mark.parametrize("scale", [1e-30, 1e-8, 1, 1e8])
def test_an_ill_conditioned_fit_in_any_units(scale):
    t, truth = np.linspace(0, 1.2, 25), np.array([0.12, 1.1, 0.8, 2.9, 1.6, 5.2])

    def model(b):
        return b[::2] @ np.exp(-np.outer(b[1::2], t))

    result = qn.minimize(
        lambda b: scale * np.sum((model(b) - model(truth)) ** 2), [0.4, 0.8, 2, 3.5, 3, 6], jac="cs"
    )
    assert result.success and np.sort(result.x) == pytest.approx(np.sort(truth), rel=1e-3)


@WITH_AND_WITHOUT
@pytest.mark.parametrize("bounds", [None, (-0.5, 0.7)])
@pytest.mark.parametrize(("form", "n"), [*((form, 6) for form in FORMS), ("inverse", 40)])
def test_the_run_is_the_same_for_f_and_its_doubles(form, n, bounds, exact):
    """The factors are small, so that the ceiling on the gradient never binds."""
    problem, runs = qn.problems.rosenbrock(n), []
    for factor in 2.0 ** np.array([-80, -81, -300]):
        recorder = Recorder(lambda x, c=factor: (c * problem.fun(x), c * problem.grad(x)))
        result = solve(recorder, problem.x0, exact, form=form, bounds=bounds and [bounds] * n)
        x, g = result.x, problem.grad(result.x)
        assert result.success and np.abs(x - np.clip(x - g, *bounds or (-9, 9))).max() < 0.1
        runs.append(np.array(recorder.points))
    assert np.array_equal(runs[0], runs[1]) and np.array_equal(runs[0], runs[2])


@pytest.mark.parametrize("form", FORMS[:4])
def test_the_measurement_leaves_the_true_inverse_hessian(form):
    fun = Quadratic(5, condition=1000)
    result = solve(fun, fun.solution, form=form)
    assert result.success and result.nit == 0
    assert_close(result.hess_inv @ np.eye(5), np.linalg.inv(fun.G), 1e-6)


def test_a_confirmation_takes_few_gradients_at_any_size():
    for n, most in ((1, 1), (3, 3), (3000, 10)):
        weights = np.linspace(1, 5, n)
        fun = Convex(n) if n <= 3 else lambda x, w=weights: (w @ x**2, 2 * w * x)
        result = solve(fun, np.ones(n), trace=True)
        assert_stationary(result, fun)
        assert 0 < result.nfev - result.trace["nfev"][-1] <= most


@WITH_AND_WITHOUT
@over_seeds(10)
def test_separable_classes_end_when_the_loss_has_vanished(exact, seed):
    """About one run in 200 by differences stalls there."""
    result, right = reliability.separable_classes(exact, seed)
    assert right and result.nit < 250  # 26 as a rule, and 120 once in 600
    assert result.success or not exact


@pytest.mark.parametrize("keywords", [{}, {"method": "l-bfgs-b", "scaling": "each"}], ids=str)
@over_seeds(10)
def test_x_does_not_wander_along_a_set_of_minima(seed, keywords):
    """Every gradient lies in A's row space, so a scalar H0 leads to the shortest solution."""
    rng = np.random.default_rng(seed)
    A, y = rng.normal(size=(3, 6)), rng.normal(size=3)
    result = solve(
        lambda x: (np.sum((A @ x - y) ** 2), 2 * A.T @ (A @ x - y)), np.zeros(6), **keywords
    )
    assert result.success and result.x == pytest.approx(np.linalg.pinv(A) @ y, abs=1e-2)


@WITH_AND_WITHOUT
def test_a_start_at_the_solution_is_only_confirmed(exact):
    fun = Convex(5)

    def raised(x):
        return 100 + fun(x)[0], fun(x)[1]

    cold = solve(raised, fun.x0, exact)
    warm = solve(raised, cold.x, exact)
    assert warm.success and warm.nit == 0 and warm.nfev < cold.nfev
    assert warm.x == pytest.approx(fun.solution, abs=1e-4)


@WITH_AND_WITHOUT
def test_a_row_of_a_batch_owes_nothing_to_the_one_before(exact):
    """Some start on a saddle, some at a minimum where the gradient is exactly 0."""
    starts = np.random.default_rng(0).integers(-1, 2, (60, 3)).astype(float)
    batch = qn.minimize_many(
        wells if exact else lambda x: wells(x)[0], starts, jac=exact or "2-point"
    )
    for row, x0 in zip(batch, starts):
        alone = solve(wells, x0, exact)
        assert in_a_well(row.x) and (row.nfev, *row.x) == (alone.nfev, *alone.x)


def test_a_limit_says_whether_f_was_still_falling():
    problem = qn.problems.rosenbrock()
    early = solve(problem.fun_and_grad, problem.x0, maxiter=10)
    assert early.reason == Reason.MAXITER and "still falling" in early.message
    level = solve(lambda x: (1e20 + problem.fun(x), problem.grad(x)), problem.x0, maxiter=10)
    assert level.reason == Reason.MAXITER and "still falling" not in level.message
    saddle = solve(wells, np.zeros(3), maxiter=0)
    assert saddle.reason == Reason.MAXITER and "still falling" in saddle.message


@pytest.mark.parametrize(
    ("name", "seed"),
    [(name, seed) for name in reliability.POLYNOMIALS for seed in range(20)],
)
def test_differences_reach_the_flattest_direction_of_a_polynomial_fit(name, seed):
    result, right = reliability.raw_polynomial(name, seed)
    assert result.success and right


@pytest.mark.parametrize("seed", [50, 2915, 3646, 3705, 10696])
def test_a_valley_that_is_almost_orthogonal_to_the_random_residual_is_found(seed):
    result, right = reliability.raw_polynomial("parabola in years", seed)
    assert right if result.success else result.reason == Reason.PRECISION


@pytest.mark.parametrize(("seed", "constant"), [(16, 1e2), (66, 1e3), (1, 1e4)])
def test_a_slope_that_the_products_miss_is_still_tried(seed, constant):
    """A position and a clock's bias from ranges. H is all but singular along the gradient."""
    rng = np.random.default_rng(seed)
    satellites = rng.normal(size=(7, 3))
    satellites *= 2.6e7 / np.linalg.norm(satellites, axis=1)[:, None]
    ranges = np.linalg.norm(satellites - [4e6, 3e5, 4.9e6], axis=1) + 30 + rng.normal(0, 3, 7)

    def f(x):
        return np.sum((np.sqrt(((satellites - x[:3]) ** 2).sum(1)) + 3e8 * x[3] - ranges) ** 2)

    first = f(np.zeros(4))
    result = qn.minimize(lambda x: f(x) + constant * first, np.zeros(4))
    assert result.success and f(result.x) < 1e-9 * first


@pytest.mark.parametrize("start", np.geomspace(1e-5, 1e-2, 10))
def test_a_faint_slope_toward_a_bound_is_no_narrow_valley(start):
    """A smoothing weight or a variance often has one."""

    def f(x):
        return 35 + 5e-7 * x[0] + np.cosh(x[1] - 2) + (x[2] - x[1] ** 2) ** 2

    result = qn.minimize(f, [start, 2.01, 4], bounds=[(0, 1), (0, None), (None, None)])
    assert result.success and result.fun == pytest.approx(36, abs=1e-9)
