"""How a run ends: each trouble is put to every solver that can meet it."""

import itertools
import time

import numpy as np
import pytest
from scipy import optimize, special
from support import (
    NOT_FINITE_IN_PLACES,
    WITH_AND_WITHOUT,
    assert_stationary,
    over_seeds,
    spd,
)

import qnfast as qn
from asv_bench.suite import reliability
from qnfast import Reason

pytestmark = NOT_FINITE_IN_PLACES

MINIMIZERS = {
    "minimize": {},
    "l-bfgs-b": {"method": "l-bfgs-b"},
    "sqp": {"constraints": reliability.INACTIVE},
}


def solve(solver, residuals, x0, **keywords):
    if solver in ("root", "least_squares"):
        return getattr(qn, solver)(residuals, x0, **keywords)
    return qn.minimize(lambda x: np.sum(residuals(x) ** 2), x0, **MINIMIZERS[solver], **keywords)


def solve_with(solver, exact, residuals, jacobian, x0):
    """As `solve`, but with the derivatives if `exact`."""

    def gradient(x):
        return 2 * residuals(x) @ jacobian(x)

    if not exact:
        return solve(solver, residuals, x0)
    return solve(solver, residuals, x0, jac=gradient if solver in MINIMIZERS else jacobian)


def over(*solvers):
    return pytest.mark.parametrize("solver", solvers)


fitters = over(*MINIMIZERS, "least_squares")
all_solvers = over(*MINIMIZERS, "least_squares", "root")


# No false success.


@fitters
def test_a_start_on_a_plateau_is_left(solver):
    result = solve(solver, lambda p: np.r_[np.exp(p) - 0.01, 1], [-25.0])
    assert result.success and result.x == pytest.approx([np.log(0.01)], abs=1e-2)


@fitters
def test_the_first_step_does_not_settle_on_a_plateau(solver):
    t = np.linspace(1, 3, 9)
    result = solve(solver, lambda p: p[0] * np.exp(-p[1] * t) - 100 * np.exp(-t), [100, 0])
    assert result.success and result.x == pytest.approx([100, 1], rel=1e-4)


@fitters
@WITH_AND_WITHOUT
def test_a_start_at_a_maximum(solver, exact):
    v = np.array([1, -2, 0.5])
    result = solve_with(
        solver,
        exact,
        lambda x: np.kron(x, x) - np.kron(v, v),
        lambda x: np.kron(np.eye(3), x).T + np.kron(x, np.eye(3)).T,
        np.zeros(3),
    )
    assert result.success and result.x * np.sign(result.x[0]) == pytest.approx(v, abs=1e-4)


def inflected(x):
    """From x[0] > 0 the iterates tend to x[0] = 0, but the only minimum has x[0] = -3/4."""
    return x[0] ** 3 + x[0] ** 4 + np.sum((x[1:] - 1) ** 2)


def inflected_gradient(x):
    return np.r_[3 * x[0] ** 2 + 4 * x[0] ** 3, 2 * (x[1:] - 1)]


above_the_inflection = pytest.mark.parametrize("x0", [0.3, 1, 2, 7])
in_both_forms = pytest.mark.parametrize("form", ["cholesky", "limited"])


@over(*MINIMIZERS)
@WITH_AND_WITHOUT
@pytest.mark.parametrize("constant", [0, 5])
@above_the_inflection
def test_an_inflection_point_is_passed(solver, exact, constant, x0):
    jac = inflected_gradient if exact else None
    result = qn.minimize(lambda x: constant + inflected(x), [x0], jac=jac, **MINIMIZERS[solver])
    assert result.success and result.x == pytest.approx([-0.75], abs=1e-3)


@in_both_forms
@WITH_AND_WITHOUT
@pytest.mark.parametrize("power", [1, 2])
@pytest.mark.parametrize("upper", [0, np.inf])
@above_the_inflection
def test_an_inflection_point_on_an_active_constraint_is_passed(form, exact, power, upper, x0):
    """f is `inflected` plus the constraint's function, so the multiplier is 1."""

    def height(x):
        return x[2] - x[0] ** power - 1

    def normal(x):
        return np.array([-power * x[0] ** (power - 1), 0, 1])

    def f(x):
        assert not upper or height(x) >= 0
        return inflected(x[:2]) + height(x)

    result = qn.minimize(
        f,
        [x0, 2, x0**power + 2],
        jac=(lambda x: np.r_[inflected_gradient(x[:2]), 0] + normal(x)) if exact else None,
        constraints=optimize.NonlinearConstraint(height, 0, upper, normal, keep_feasible=upper > 0),
        form=form,
    )
    assert result.success
    assert result.x == pytest.approx([-0.75, 1, 1 + (-0.75) ** power], abs=1e-3)


@in_both_forms
@pytest.mark.parametrize("as_bound", [False, True])
@above_the_inflection
def test_the_look_beyond_an_inflection_point_stays_feasible(form, as_bound, x0):
    def f(x):
        assert x[0] >= -0.01
        return inflected(x)

    wall = optimize.NonlinearConstraint(lambda x: np.exp(x[0]), np.exp(-0.0099), np.inf)
    wall.keep_feasible = True
    limits = {"bounds": [(-0.0099, None)]} if as_bound else {}
    constraint = reliability.INACTIVE if as_bound else wall
    result = qn.minimize(f, [x0], constraints=constraint, form=form, **limits)
    assert result.x == pytest.approx([-0.0099], abs=1e-5)
    assert result.success or result.reason is Reason.PRECISION


@all_solvers
@WITH_AND_WITHOUT
def test_a_soft_valley_is_followed_to_its_end(solver, exact):
    A = np.array([[1, -1], [1e-5, 1e-5]])
    result = solve_with(solver, exact, lambda x: A @ (x - 2e4), lambda x: A, [1, 0])
    assert result.success and result.x == pytest.approx([2e4, 2e4], rel=1e-4)


@all_solvers
@WITH_AND_WITHOUT
@pytest.mark.parametrize("far", [1e4, 1e8, 1e12])
def test_a_start_far_out_does_not_make_f_look_vanished(solver, exact, far):
    result = solve_with(
        solver,
        exact,
        lambda x: 1e-40 * (x - 1) * np.hypot(1, x - 1),
        lambda x: 1e-40 * np.diag((1 + 2 * (x - 1) ** 2) / np.hypot(1, x - 1)),
        far * np.array([1, -0.5, 0.3]),
    )
    assert result.success and result.x == pytest.approx(np.ones(3), abs=1e-3)


@fitters
@WITH_AND_WITHOUT
@pytest.mark.parametrize("centre", [59_000, 2_459_000, 3e7])
def test_a_variable_that_is_large_against_its_range(solver, exact, centre):
    t = np.linspace(-5, 5, 101)
    y = peak(t, 3, 0.3, 1, 0.05 * np.cos(40 * t))

    def jacobian(p):
        z = (centre + t - p[1]) / p[2]
        return (np.exp(-0.5 * z * z) * [z**0, p[0] * z / p[2], p[0] * z * z / p[2]]).T

    x0 = [2, centre, 1.5]
    result = solve_with(solver, exact, lambda p: peak(centre + t, *p, 0) - y, jacobian, x0)
    assert result.success and result.x - [0, centre, 0] == pytest.approx([3, 0.3, 1], abs=1e-3)


@pytest.mark.parametrize(
    ("solver", "seed"),
    [*(("minimize", seed) for seed in range(40)), *(("sqp", seed) for seed in range(12))],
)
def test_a_likelihood_that_cancels_far_out(solver, seed):
    result, right = reliability.beta_binomial(seed, **MINIMIZERS[solver])
    assert right or not result.success


@over("minimize", "sqp", "least_squares")
@pytest.mark.parametrize(("degree", "years"), [(1, 10), (2, 5), (2, 20)])
@over_seeds(6)
def test_a_polynomial_in_calendar_years(solver, degree, years, seed):
    t = np.arange(2020.0 - years, 2021)
    V, centred = np.vander(t, degree + 1), np.vander((t - t.mean()) * 2 / years, degree + 1)
    rng = np.random.default_rng(seed)
    y = 10 + centred @ rng.normal(0, 3, degree + 1) + rng.normal(0, 0.3, len(t))
    result = solve(solver, lambda p: V @ p - y, np.zeros(degree + 1))
    right = np.sum((V @ result.x - y) ** 2) < 1.001 * np.linalg.lstsq(centred, y, None)[1][0]
    assert right if result.success else years == 5


@over("minimize", "sqp")
@pytest.mark.parametrize("seed", [10, 17, 19, 24, 68])
def test_a_valley_that_one_check_has_lost_is_not_passed_by_the_next(solver, seed):
    rng = np.random.default_rng(seed)
    V, centred = np.vander(np.linspace(2000, 2030, 30), 4), np.vander(np.linspace(-1, 1, 30), 4)
    y = centred @ rng.normal(size=4) * 10 ** rng.uniform() + rng.normal(0, 0.3, 30)
    result = solve(solver, lambda p: V @ p - y, np.zeros(4))
    assert not result.success or result.fun < 1.001 * np.linalg.lstsq(centred, y, None)[1][0]


@over("minimize", "sqp")
def test_a_lost_valley_does_not_reach_the_next_row(solver):
    V = np.vander(np.linspace(2000, 2030, 30), 4)
    y = np.random.default_rng(0).normal(size=30)

    def fun(p, lost):
        return np.sum((V @ p - y) ** 2) if lost else 100 - np.log1p(np.exp(-p[:2] @ p[:2]))

    lost = np.tile([1.0, 0], 2)
    keywords = MINIMIZERS[solver]
    batch = qn.minimize_many(fun, np.full((4, 4), 0.1), batch_args=(lost,), **keywords)
    alone = qn.minimize(fun, np.full(4, 0.1), (0,), **keywords)
    assert alone.success and batch.success[1::2].all() and (batch.nfev[1::2] == alone.nfev).all()
    assert np.abs(batch.x[1::2, :2]).max() < 1e-2


@pytest.mark.parametrize("form", ["cholesky", "limited"])
@pytest.mark.parametrize("sign", [1, -1])
@over_seeds(12)
def test_a_clipped_equation_does_not_hold_x_on_its_rim(form, sign, seed):
    disc = {"type": "eq", "fun": lambda x: sign * max(0, x @ x - 1)}
    rng = np.random.default_rng(seed)
    A, x0 = rng.normal(size=(2, 2)) + 2 * np.eye(2), rng.normal(0, 3, 2)
    result = qn.minimize(
        lambda x: np.sum((A @ (x - [0.2, -0.1])) ** 2), x0, constraints=disc, form=form
    )
    assert result.x == pytest.approx([0.2, -0.1], abs=1e-5)


@over("minimize", "l-bfgs-b")
@pytest.mark.parametrize("n", [30, 100, 600])
@pytest.mark.parametrize("across", [[1, 0], [1, -1], [1, 1]], ids=["zero", "equal", "opposite"])
@over_seeds(3)
def test_a_saddle_across_a_symmetry_of_the_start(solver, n, across, seed):
    """It curves down as much as the softest other direction curves up."""
    across = np.array(across) / np.linalg.norm(across)
    along = np.array([-across[1], across[0]])
    rng = np.random.default_rng(seed)
    A = np.geomspace(1, 10, n - 1)[:, None] * np.linalg.qr(rng.normal(size=(n - 1, n - 1)))[0]
    centre = rng.normal(size=n - 1)

    def fun(x):
        u, r = (across * x[:2]).sum(), A @ (np.r_[along @ x[:2], x[2:]] - centre)
        g = 2 * A.T @ r
        first = u * (u * u - 2) * across + g[0] * along
        return r @ r + (u * u - 2) ** 2 / 4, np.r_[first, g[1:]]

    result = qn.minimize(fun, np.zeros(n), jac=True, **MINIMIZERS[solver])
    assert result.success and result.fun < 1e-6


@over("minimize", "l-bfgs-b")
@pytest.mark.parametrize(("n", "exact"), [(10, False), (20, True), (50, True)])
@over_seeds(8)
def test_negligible_steps_before_a_soft_direction_is_seen(solver, n, exact, seed):
    """Features with a mean of 1000 make the intercept one."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(200, n))
    y, A = X @ rng.normal(size=n) + rng.normal(size=200), np.c_[np.ones(200), X[:, 1:] + 1000]

    def fun(x):
        r = A @ x - y
        return (r @ r, 2 * r @ A) if exact else r @ r

    result = qn.minimize(fun, np.zeros(n), jac=exact, **MINIMIZERS[solver])
    assert result.success and result.fun < 1.001 * np.linalg.lstsq(A, y, None)[1][0]


@over("minimize", "l-bfgs-b")
@over_seeds(8)
def test_a_variable_with_an_offset_does_not_make_a_start_look_warm(solver, seed):
    offset = np.r_[1e9, np.zeros(29)]
    A, z0 = spd(30, seed, 1000), 1 + np.random.default_rng(seed).normal(0, 0.01, 30)

    def fun(x):
        z = x - offset - 1
        return 1e-6 * z @ A @ z, 2e-6 * A @ z

    result = qn.minimize(fun, z0 + offset, jac=True, **MINIMIZERS[solver])
    assert result.success and result.fun < 1e-5 * fun(z0 + offset)[0]


@over(*MINIMIZERS)
@over_seeds(40)
def test_a_sloping_valley_has_no_minimum(solver, seed):
    rng = np.random.default_rng(seed)
    slope, across = (
        10 ** rng.uniform(-7, -2),
        np.array([1, -rng.choice([1, rng.uniform(1, 2)])]),
    )

    def fun(x):
        return 1 + (across @ x) ** 2 + slope * x.sum(), 2 * (across @ x) * across + slope

    assert not qn.minimize(fun, rng.normal(size=2), jac=True, **MINIMIZERS[solver]).success


@over(*MINIMIZERS)
@pytest.mark.parametrize("upper", [np.inf, 1e5])
def test_a_valley_whose_end_is_far_has_one(solver, upper):
    result = qn.minimize(
        lambda x: (x[0] - x[1]) ** 2 + x[1] * (x[1] / 2e6 - 1),
        [1.0, 0],
        bounds=[(None, None), (None, upper)],
        **MINIMIZERS[solver],
    )
    assert result.success and result.x == pytest.approx(min(upper, 1e6), rel=1e-3)


@over_seeds(20)
def test_a_line_rounded_to_seven_decimals(seed):
    t = np.linspace(0, 5, 40)
    y = 1 + 2 * t + np.random.default_rng(seed).normal(0, 1e-4, 40)
    result = qn.least_squares(lambda p: np.round(p[0] * t + p[1], 7) - y, [1.7, 1.2])
    assert result.success and result.x == pytest.approx(np.polyfit(t, y, 1), abs=5e-6)


def test_a_saddle_of_a_rounded_model_is_left():
    t = np.linspace(0, 4, 40)
    result = qn.least_squares(
        lambda p: np.round(p[0] * p[1] * np.exp(-p[2] * t), 4) - 2 * np.exp(-t / 2), [0, 0, 1.0]
    )
    assert result.success and result.cost < 1e-6


def peak(t, height, centre, width, floor):
    return floor + height * np.exp(-0.5 * ((t - centre) / width) ** 2)


@pytest.mark.parametrize(
    ("centre", "data", "most"), [(656, float, 0.1), (1e4, float, 1), (1e5, "f4", 2)]
)
@over_seeds(8)
def test_a_single_precision_peak_far_from_zero(centre, data, most, seed):
    """`most` is in standard errors. At 1e5, single precision spaces the centres by one of them."""
    t = (centre + np.linspace(-5, 5, 80)).astype("f4")
    near = t.astype(float) - centre
    y = peak(near, 2, 0.2, 1, 0.5) + np.random.default_rng(seed).normal(0, 0.03, 80)
    best, covariance = optimize.curve_fit(peak, near, y, [2, 0.2, 1, 0.5])
    result = qn.least_squares(
        lambda p: peak(t, *np.float32(p)) - y.astype(data), [1.7, centre + 0.4, 1.2, 0.4]
    )
    errors = abs(result.x - [0, centre, 0, 0] - best) / np.sqrt(covariance.diagonal())
    assert result.success and errors.max() < most


@over_seeds(30)
def test_single_precision_equations_in_variables_with_an_offset(seed):
    rng = np.random.default_rng(seed)
    A, root = np.eye(3) + rng.normal(0, 0.2, (3, 3)), 10 ** rng.uniform(2, 9, 3)

    def fun(x):
        return np.float32(1 + A @ (x - root) + np.expm1(x - root)).astype(float) - 1

    result = qn.root(fun, root + rng.normal(size=3))
    assert result.success and abs(result.x - root).max() < 1e-3


# No false failure.


@fitters
@pytest.mark.parametrize("precision", [float, np.float32])
def test_a_variable_without_effect_at_the_start_is_not_sent_far(solver, precision):
    t = np.linspace(0, 1, 9)

    def residuals(p):
        assert p[1] < 700
        return p[0] * np.exp(p[1] * t) - 2 * np.exp(-t)

    if solver in MINIMIZERS:
        keywords = MINIMIZERS[solver]
        result = qn.minimize(lambda p: precision(np.sum(residuals(p) ** 2)), [0, 0], **keywords)
    else:
        result = qn.least_squares(lambda p: residuals(p).astype(precision), [0, 0])
    assert result.success and result.x == pytest.approx([2, -1], abs=1e-3)


@all_solvers
def test_a_function_may_overwrite_x_and_reuse_its_output(solver):
    output = np.empty(2)

    def untidy(x):
        output[:], x[:] = np.sinh(x - [1, 2]), np.nan
        return output

    result = solve(solver, untidy, [0, 0])
    assert result.success and result.x == pytest.approx([1, 2], abs=1e-4)
    assert np.array_equal(result.x, solve(solver, lambda x: np.sinh(x - [1, 2]), [0, 0]).x)


@all_solvers
def test_a_start_on_a_bound_where_the_function_is_undefined(solver):
    result = solve(solver, lambda x: np.log(x) - [1, 2], [0, 0], bounds=optimize.Bounds(0, np.inf))
    assert result.success and result.x == pytest.approx(np.exp([1, 2]), rel=1e-4)


@over("least_squares", "root")
def test_a_start_on_a_bound_where_the_derivative_is_infinite(solver):
    result = solve(
        solver,
        lambda x: np.sqrt(x) - [1, 2],
        [0, 0],
        jac=lambda x: np.diag(0.5 / np.sqrt(x)),
        bounds=optimize.Bounds(0, np.inf),
    )
    assert result.success and result.x == pytest.approx([1, 4])


@fitters
@over_seeds(10)
def test_a_model_that_rounds_x_to_single_precision(solver, seed):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(12, 3))
    y = A @ rng.uniform(1, 5, 3) + rng.normal(0, 0.1, 12)
    result = solve(solver, lambda x: A @ np.float32(x) - y, np.ones(3))
    best = np.linalg.lstsq(A, y, None)[0]
    assert result.success and result.x == pytest.approx(best, abs=1e-3)


def test_an_equation_that_rounds_x_to_single_precision():
    for c in np.linspace(2, 9, 20):
        result = qn.root(
            lambda x, c=c: (u := np.float32(x).astype(float) - 1000) ** 3 + u - c, [1001]
        )
        u = result.x[0] - 1000
        assert result.success and u**3 + u == pytest.approx(c, abs=2e-3), c


@over_seeds(40)
def test_a_root_at_zero_whose_terms_cancel(seed):
    n = 25
    rng = np.random.default_rng(seed)
    A = np.eye(n) + rng.normal(0, 0.1, (n, n))
    level, units = rng.normal(size=n), 10 ** rng.uniform(-4, 4, n)

    def fun(x):
        z = (x + units * level) / units - level
        return np.tanh(A @ z) + z / 20

    result = qn.root(fun, units * rng.normal(0, 0.01, n))
    assert result.success and result.x / units == pytest.approx(0, abs=1e-8)


@pytest.mark.parametrize("seed", [0, 2, 10, 12])
def test_a_solution_at_the_tip_of_a_cone(seed):
    """The nearest semidefinite matrix has its two negative eigenvalues clipped."""
    Q, upper = np.linalg.qr(np.random.default_rng(seed).normal(size=(4, 4)))[0], np.triu_indices(4)
    target = Q * [2.5, 1, -0.3, -0.6] @ Q.T
    index = np.zeros((4, 4), int)
    index[upper] = index.T[upper] = np.arange(10)
    result = qn.minimize(
        lambda x: np.sum((x[index] - target) ** 2),
        np.eye(4)[upper],
        constraints={"type": "ineq", "fun": lambda x: np.linalg.eigvalsh(x[index])[0]},
    )
    assert result.success and result.fun == pytest.approx(0.3**2 + 0.6**2, rel=1e-3)


@over_seeds(20)
def test_a_fit_with_a_jump(seed):
    """The oracle is linear least squares for the split that the fit has chosen."""
    t = np.linspace(0, 10, 30)
    y = np.where(t < 3, 1, 3.5 + t / 2) + np.random.default_rng(seed).normal(0, 0.4, 30)
    result = qn.least_squares(
        lambda p: np.where(t < p[2], p[0], p[1] + p[3] * (t - p[2])) - y,
        [1, 4.5, 2.5, 0.4],
    )
    right = t >= result.x[2]
    least = np.linalg.lstsq(np.c_[~right, right, right * t], y, None)[1][0]
    assert result.success and 2 * result.cost == pytest.approx(least, rel=1e-6)


@over("minimize", "l-bfgs-b")
@over_seeds(20)
def test_a_minimum_in_a_box_under_a_large_constant(solver, seed):
    rng = np.random.default_rng(seed)
    centre = rng.normal(0, 2, 4)
    result = qn.minimize(
        lambda x: 1e12 + np.sum((x - centre) ** 2),
        rng.random(4),
        bounds=[(0, 1)] * 4,
        **MINIMIZERS[solver],
    )
    assert result.success and result.x == pytest.approx(centre.clip(0, 1), abs=0.1)


@over("minimize", "l-bfgs-b")
@over_seeds(40)
def test_rounding_in_a_smooth_likelihood_is_no_kink(solver, seed):
    """Counts with next to no overdispersion send a negative binomial's size to its bound."""

    def f(p, y):
        mean, size = np.exp([p[0], -p[1]])
        ways = special.gammaln(y + size) - special.gammaln(size) - special.gammaln(y + 1)
        return -np.sum(
            ways + size * np.log(size / (size + mean)) + y * np.log(mean / (size + mean))
        )

    y = np.random.default_rng(seed).poisson(4, 12)
    result = qn.minimize(f, [1, -2], (y,), bounds=[(-5, 5), (-18, 3)], **MINIMIZERS[solver])
    assert result.reason != Reason.KINK
    assert np.exp(result.x[0]) == pytest.approx(y.mean(), rel=2e-3)


@pytest.mark.parametrize(
    "shape", [lambda z: z.clip(0, 1), lambda z: (1 - abs(z)).clip(0)], ids=["ramp", "triangle"]
)
@over_seeds(30)
def test_a_fit_whose_minimum_is_on_a_kink(shape, seed):
    """The oracle is that a simplex around the answer finds nothing lower."""
    t = np.linspace(0, 10, 100)
    rng = np.random.default_rng(seed)
    y = 100 * shape((t - rng.uniform(4, 5)) / rng.uniform(1.5, 3)) + rng.normal(12, 5, 100)

    def residuals(p):
        return p[0] * shape((t - p[1]) / p[2]) + p[3] - y

    result = qn.least_squares(residuals, [110, 4.5, 2, 5])
    simplex = result.x * (1 + 1e-5 * np.eye(5, 4))
    lowest = optimize.minimize(
        lambda p: np.sum(residuals(p) ** 2) / 2,
        result.x,
        method="Nelder-Mead",
        options={"initial_simplex": simplex, "maxfev": 150},
    )
    assert result.success and result.cost < (1 + 1e-4) * lowest.fun


@pytest.mark.parametrize("n", [2, 3])
@over_seeds(4)
def test_a_sum_of_squares_given_to_root_with_zeros(n, seed):
    rng = np.random.default_rng(seed)
    anchors, place = rng.uniform(0, 10, (n + 2, n)), rng.uniform(2, 8, n)
    ranges = np.linalg.norm(anchors - place, axis=1)

    def fun(x):
        return np.r_[np.sum((np.linalg.norm(anchors - x, axis=1) - ranges) ** 2), np.zeros(n - 1)]

    result = qn.root(fun, place + rng.normal(size=n))
    assert result.success and result.x == pytest.approx(place, rel=1e-6)


# No wasted calls.


@pytest.mark.parametrize(
    ("solver", "jac"),
    [
        *itertools.product([*MINIMIZERS, "least_squares"], ["2-point", "3-point", "cs"]),
        ("root", None),
    ],
)
def test_maxtime_ends_a_derivative_by_differences(solver, jac):
    def slow(x):
        time.sleep(0.002)  # at least: so the limit has passed after ten calls, on any machine
        return x**3 - 2

    result = solve(solver, slow, -np.ones(400), jac=jac, maxtime=0.02)
    assert result.reason == Reason.MAXTIME and result.nfev <= 12 and result.njev == 0
    residuals = result.x**3 - 2
    assert np.array_equal(result.fun, np.sum(residuals**2) if solver in MINIMIZERS else residuals)


def deblurring(factor=1.0, single=(), n=400):
    """A nonnegative signal, of which much is 0. `single` names what is rounded so."""
    rng = np.random.default_rng(0)
    A = np.exp(-0.5 * (np.subtract.outer(*[np.arange(n)] * 2) / 2) ** 2)
    seen = A @ np.sin(np.arange(n) / 15).clip(0) + rng.normal(0, 0.2, n)

    def rounded(name, value):
        return np.float32(value).astype(float) if name in single else value

    def fun(x):
        x = rounded("x", x)
        r = A @ x - seen
        f, g = r @ r + 0.1 * x @ x, 2 * A @ r + 0.2 * x
        return rounded("f", factor * f), rounded("g", factor * g)

    return fun


def deblur(solver, fun, x0=None):
    x0 = np.ones(400) if x0 is None else x0
    return qn.minimize(fun, x0, jac=True, bounds=optimize.Bounds(0), **MINIMIZERS[solver])


@over("minimize", "l-bfgs-b")
@pytest.mark.parametrize("factor", [2.0**30, 2.0**-30])
def test_the_units_of_f_do_not_hold_a_run(solver, factor):
    plain, scaled = deblur(solver, deblurring()), deblur(solver, deblurring(factor))
    assert scaled.success and scaled.nfev <= 1.2 * plain.nfev
    assert scaled.fun / factor == pytest.approx(plain.fun, rel=1e-7)


@over("minimize", "l-bfgs-b")
@pytest.mark.parametrize("single", ["xg", "xfg"])
def test_single_precision_with_active_bounds(solver, single):
    plain, rough = deblur(solver, deblurring()), deblur(solver, deblurring(single=single))
    assert rough.success and rough.nfev <= 1.5 * plain.nfev
    assert deblurring()(rough.x)[0] == pytest.approx(plain.fun, rel=1e-4)


@over("minimize", "l-bfgs-b")
@pytest.mark.parametrize("factor", [1, 2.0**30])
def test_a_restart_at_the_answer_ends_at_once(solver, factor):
    first = deblur(solver, deblurring(factor))
    again = deblur(solver, deblurring(factor), first.x)
    assert again.success and again.nfev <= 30 and again.fun <= first.fun
    assert np.abs(np.minimum(again.x, deblurring()(again.x)[1])).max() < 1e-2


@over("minimize", "sqp")
@over_seeds(20)
def test_a_redundant_variable_is_not_sent_far_by_the_rounding_of_its_slope(solver, seed):
    """A softmax does not depend on its intercept."""
    features = np.c_[np.ones(4), [0, 0, 1, 1], [0, 1, 0, 1]]
    means = np.r_[1, np.random.default_rng(seed).uniform(0.3, 0.7, 2)]
    result = qn.minimize(
        lambda x: special.logsumexp(features @ x) - means @ x,
        np.zeros(3),
        **MINIMIZERS[solver],
    )
    assert result.success and result.x[1:] == pytest.approx(special.logit(means[1:]), abs=1e-3)
    assert abs(result.x[0]) < 100


def test_a_loose_ftol_is_honoured_under_constraints():
    """f falls forever, by ever less."""
    keywords = {"fun": lambda x: 2 + 1 / np.log(2 + x @ x) ** 3, "x0": [1.0, 2], "method": "SLSQP"}
    loose, strict = qn.minimize(**keywords, tol=1e-4), qn.minimize(**keywords)
    assert loose.success and loose.fun < 2.01 and loose.nfev < 0.8 * strict.nfev


@pytest.mark.parametrize("factor", [1e-6, 1e-12])
def test_ftol_is_not_met_merely_because_f_is_small(factor):
    result = qn.minimize(lambda x: factor * optimize.rosen(x), [-1.2, 1], method="SLSQP", tol=1e-4)
    assert result.success and result.x == pytest.approx([1, 1], abs=1e-3)


def test_an_exact_fit_is_confirmed_despite_a_long_difference_step():
    t, truth = np.arange(21.0), [10, 4, 0.3, 0]
    result = qn.minimize(
        lambda p: np.sum((peak(t, *p) - peak(t, *truth)) ** 2),
        truth,
        method="SLSQP",
        options={"eps": 1e-2, "ftol": 1e-6},
    )
    assert result.success and result.x == pytest.approx(truth, abs=1e-6) and result.nfev < 200


def test_a_minimum_of_the_violation_is_named_when_the_iterations_run_out():
    keywords = {
        "fun": lambda x: x.sum(),
        "x0": np.arange(1.0, 11),
        "constraints": {"type": "eq", "fun": lambda x: np.cosh(x - np.roll(x, 1) / 2)},
    }
    full = qn.minimize(**keywords)
    cut = qn.minimize(**keywords, maxiter=full.nit - 5)
    assert full.reason == cut.reason == Reason.INFEASIBLE
    assert cut.maxcv == pytest.approx(1, rel=1e-4)


@over("minimize", "l-bfgs-b")
def test_a_restart_at_a_minimum_of_zero_ends_at_once(solver):
    problem = qn.problems.trigonometric(45)
    first = qn.minimize(problem.fun_and_grad, problem.x0, jac=True, **MINIMIZERS[solver])
    again = qn.minimize(problem.fun_and_grad, first.x, jac=True)
    assert_stationary(again, problem.fun_and_grad)
    assert again.nfev <= 30
