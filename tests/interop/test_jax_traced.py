"""Solves under jit, vmap and grad, against solutions in closed form."""

import os
import pickle
import subprocess
import sys

import numpy as np
import pytest
from scipy.optimize import LinearConstraint
from support import assert_close

import qnfast as qn

jax = pytest.importorskip("jax")
qj, jnp = pytest.importorskip("qnfast.jax"), jax.numpy
RNG = np.random.default_rng(0)
A, Y = RNG.normal(size=(12, 3)), RNG.normal(size=(6, 12))


@pytest.fixture(autouse=True)
def double_precision():
    with jax.enable_x64(True):
        yield


def ridge(y, weight):
    return qj.minimize(lambda x: jnp.sum((A @ x - y) ** 2) + weight * x @ x, jnp.zeros(3))


def exact_ridge(y, weight):
    return jnp.linalg.solve(A.T @ A + weight * jnp.eye(3), A.T @ y)


@pytest.mark.parametrize(("wide", "error"), [(True, 1e-6), (False, 2e-3)])
def test_jit_and_nested_vmap(wide, error):
    def grid(solve):
        return jax.jit(jax.vmap(jax.vmap(solve, (0, None)), (None, 0)))(Y, jnp.array([0.1, 9.0]))

    with jax.enable_x64(wide):
        result = grid(ridge)
        assert result.success.all() and result.nit.shape == (2, 6)
        assert_close(result.x, grid(exact_ridge), error)
    assert np.array_equal(pickle.loads(pickle.dumps(result)).nfev, result.nfev)


def test_it_takes_the_steps_of_a_plain_solve():
    def solve(x0):
        return qj.minimize(lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2, x0, maxiter=9)

    plain, traced = solve(jnp.array([-1.2, 1])), jax.jit(solve)(jnp.array([-1.2, 1]))
    for name in ("success", "status", "reason", "nit", "nfev", "fun", "x", "jac"):
        assert np.allclose(plain[name], traced[name], rtol=1e-8), name


@pytest.mark.parametrize(
    "derivative", [jax.jacfwd, jax.jacrev, jax.hessian, lambda f: jax.jacrev(jax.jit(f))]
)
def test_derivatives_of_a_solution(derivative):
    ours = derivative(lambda weight: ridge(Y[0], weight).x)(2.0)
    assert_close(ours, derivative(lambda weight: exact_ridge(Y[0], weight))(2.0), 1e-5)


def test_the_derivative_of_the_least_value_inside_a_scan():
    def total(weight):
        return jax.lax.scan(lambda sum_, y: (sum_ + ridge(y, weight).fun, None), 0.0, Y)[0]

    exact = sum(exact_ridge(y, 2.0) @ exact_ridge(y, 2.0) for y in Y)  # by the envelope theorem
    assert jax.jit(jax.grad(total))(2.0) == pytest.approx(float(exact), rel=1e-5)


def test_traced_bounds_and_the_derivative_on_them():
    def solve(upper):
        def fun(p):
            return (p["a"] - 3) ** 2 + (p["b"] - 2 * p["a"]) ** 2

        bounds = jnp.zeros(()), {"a": upper, "b": None}
        return qj.minimize(fun, {"a": 9.0, "b": 0.0}, bounds=bounds, x_scale=upper).x["b"]

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(solve)))(jnp.array([1.0, 5.0]))
    assert values == pytest.approx([2, 6], abs=1e-5) and slopes == pytest.approx([2, 0], abs=1e-8)


def test_constraints_and_the_derivative_on_them():
    """The projection of a point on a disc, within a plane."""

    def project(point, radius):
        constraints = [
            {"type": "ineq", "fun": lambda x: radius**2 - x @ x},
            LinearConstraint([0, 0, 1], 0, 0),
        ]
        return qj.minimize(
            lambda x: jnp.sum((x - point) ** 2), jnp.ones(3), constraints=constraints
        )

    def exact(point, radius):
        return point.at[2].set(0) * jnp.minimum(radius / jnp.linalg.norm(point[:2]), 1)

    point, radii = jnp.array([3.0, 4.0, 1.0]), jnp.array([2.0, 7.0])
    for argument in (0, 1):
        ours, theirs = (
            jax.jit(jax.vmap(jax.jacrev(f, argument), (None, 0)))(point, radii)
            for f in (lambda *given: project(*given).x, exact)
        )
        assert_close(ours, theirs, 1e-4)
    assert_close(jax.jit(project)(point, 2.0).multipliers, project(point, 2.0).multipliers, 1e-6)


@pytest.mark.parametrize("loss", ["linear", "soft_l1", "huber", "cauchy", "arctan"])
def test_a_fit_and_its_derivative(loss):
    t = np.linspace(0, 2, 12)
    y = jnp.asarray(2 * np.exp(-t) + 0.1 * Y[0])

    def fit(y):
        def residuals(p):
            return p["a"] * jnp.exp(-p["k"] * t) - y, p["k"] ** 2

        start = {"a": 1.5, "k": 0.5}
        return qj.least_squares(residuals, start, has_aux=True, loss=loss, f_scale=0.2, ftol=None)

    traced, plain = jax.jit(fit)(y), fit(y)
    assert traced.success and traced.cost == pytest.approx(plain.cost)
    slope = jax.jvp(lambda y: fit(y).aux, [y], [jnp.asarray(Y[1])])[1]
    difference = (fit(y + 1e-3 * Y[1]).aux - fit(y - 1e-3 * Y[1]).aux) / 2e-3
    assert slope == pytest.approx(float(difference), rel=2e-3)


def test_a_row_that_fails_does_so_alone():
    starts = jnp.array([[1.0], [np.nan], [-1.0]])
    result = jax.vmap(lambda x0: qj.minimize(lambda x: jnp.sum(x - jnp.log(x)), x0))(2 * starts)
    assert result.reason.tolist() == [qn.Reason.GRADIENT, *[qn.Reason.BAD_START] * 2]
    assert result.x[0] == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        (lambda v: {"callback": print}, "callback cannot be traced"),
        (lambda v: {"options": {"disp": True}}, "disp cannot be traced"),
        (lambda v: {"gtol": v}, "gtol cannot be traced"),
        (lambda v: {"maxitr": 3}, "did you mean 'maxiter'"),
    ],
)
def test_what_cannot_be_traced_is_refused(keywords, message):
    with pytest.raises(TypeError, match=message):
        jax.jit(lambda v: qj.minimize(jnp.square, v, **keywords(v)).x)(1.0)


def test_a_batch_cannot_be_traced():
    with pytest.raises(TypeError, match="use jax.vmap"):
        jax.grad(lambda c: qj.minimize_many(lambda x: (x - c) ** 2, np.zeros(2)).x.sum())(1.0)


def test_the_derivative_with_a_spare_variable_and_unlike_units():
    def solve(c):
        def fun(p):
            return (p["a"] - 3 * c) ** 2 + (1e-9 * p["b"] - c) ** 2

        found = qj.minimize(fun, {"a": 0.0, "b": 1e9, "spare": 0.0}).x
        return found["a"] + 1e-9 * found["b"]

    assert jax.grad(solve)(2.0) == pytest.approx(4)


def test_traced_bounds_that_fit_both_ways_are_refused():
    with pytest.raises(ValueError, match="could be .lower, upper."):
        jax.jit(lambda s: qj.minimize(jnp.sum, jnp.zeros(2), bounds=((0, 0), (s, s))).x)(1.0)


def test_the_derivative_of_an_ill_conditioned_fit_in_single_precision():
    """The normal equations would have a condition number of 1e7."""
    t = np.linspace(0, 1, 50)
    V = np.vander(t, 6).astype(np.float32)
    with jax.enable_x64(False), jax.numpy_rank_promotion("raise"):
        slope = jax.grad(lambda y: qj.least_squares(lambda p: V @ p - y, jnp.zeros(6)).x[0])
        found = slope(jnp.sin(3 * t))
    exact = np.linalg.pinv(V.astype(float))[0]
    assert np.linalg.norm(found - exact) < 1e-3 * np.linalg.norm(exact)


def test_the_derivative_of_a_stiff_smoother_in_single_precision():
    """A constant is its own smoothing."""

    def mean(c):
        def f(x):
            return jnp.sum((x - c) ** 2) + 3e4 * jnp.sum(jnp.diff(x) ** 2)

        return qj.minimize(f, jnp.zeros(200)).x.mean()

    with jax.enable_x64(False):
        assert jax.grad(mean)(1.0) == pytest.approx(1, abs=0.02)


def test_a_row_with_bad_settings_fails_alone():
    def solve(scale, lower):
        return qj.minimize(lambda x: (x - 2) ** 2, 0.0, x_scale=scale, bounds=(lower, None))

    result = jax.vmap(solve)(jnp.array([1, 0, -1, np.nan, 1]), jnp.array([0, 0, 0, 0, np.inf]))
    assert result.reason[1:].tolist() == [qn.Reason.BAD_START] * 4
    assert result.success[0] and result.x[0] == pytest.approx(2)


@pytest.mark.parametrize("derivative", [jax.jacfwd, jax.jacrev])
@pytest.mark.parametrize("field", ["x", "fun"])
@pytest.mark.parametrize("solver", [qj.minimize, qj.least_squares])
def test_the_derivative_of_a_failed_solve_is_nan(solver, field, derivative):
    def solve(c, x0):
        def residuals(x):
            return jnp.array([10 * (x[1] - x[0] ** 2), c - x[0]])

        fun = residuals if solver is qj.least_squares else lambda x: jnp.sum(residuals(x) ** 2)
        return solver(fun, x0, maxiter=1)[field]

    for slope in derivative(solve, (0, 1))(1.0, jnp.array([-1.2, 1])):
        assert np.isnan(slope).all()


@pytest.mark.parametrize("solver", [qj.minimize, qj.least_squares])
@pytest.mark.parametrize("n", [2, 5, 30])
def test_a_derivative_in_single_precision_is_right_or_nan(n, solver):
    """The solution is c itself."""

    def total(c, A):
        fun = (lambda r: r) if solver is qj.least_squares else lambda r: r @ r
        return solver(lambda x: fun(A @ (x - c)), jnp.zeros(n)).x.sum()

    with jax.enable_x64(False):
        for seed in range(5):
            rotation = np.linalg.qr(np.random.default_rng(seed).normal(size=(n, n)))[0]
            for decades in np.arange(0, 9, 0.5):
                A = jnp.asarray(np.logspace(0, -decades, n)[:, None] * rotation)
                slope = jax.grad(total)(jnp.ones(n), A)
                is_right = np.allclose(slope, 1, atol=0.05)
                assert is_right or (decades > 2 and np.isnan(slope).all()), (seed, decades)


@pytest.mark.parametrize("wide", [True, False])
def test_what_is_determined_keeps_its_derivative_beside_what_is_not(wide):
    def least(c):
        return qj.minimize(lambda x: (x.sum() - c) ** 2 + x.sum() ** 2, jnp.zeros(2)).fun

    def nearest(c):
        twice = [{"type": "eq", "fun": lambda x: x.sum() - c}] * 2
        return qj.minimize(lambda x: x @ x, jnp.zeros(2), constraints=twice).x[0]

    with jax.enable_x64(wide):
        assert jax.grad(least)(3.0) == pytest.approx(3, rel=1e-3)
        assert jax.grad(nearest)(3.0) == pytest.approx(0.5, rel=1e-3)


def test_nan_reaches_a_parameter_in_which_the_conditions_have_no_slope():
    slope = jax.grad(lambda c: qj.minimize(lambda x: jnp.abs(x - c), 0.0, maxiter=0).x)(3.0)
    assert np.isnan(slope)


def test_a_failed_row_that_is_masked_out_spoils_no_gradient():
    def total(w, masked):
        rows = jax.vmap(lambda d: qj.minimize(lambda x: (x - w) ** 2 + d, 0.0))
        result = rows(jnp.array([0, np.inf]))
        return jnp.where(result.success | (not masked), result.x, 0).sum()

    assert jax.grad(total)(2.0, True) == pytest.approx(1) and np.isnan(jax.grad(total)(2.0, False))


@pytest.mark.parametrize("c", [[5, 0, 0], [3, 0, 0], [9, 0, 0], [5, 1, 1]])
def test_a_vertex_of_the_simplex_does_not_move_in_single_precision(c):
    def nearest(c):
        given = {"bounds": (0.0, 1.0), "constraints": {"type": "eq", "fun": lambda x: x.sum() - 1}}
        return qj.minimize(lambda x: jnp.sum((x - c) ** 2), jnp.ones(3) / 3, **given).x

    with jax.enable_x64(False), jax.numpy_dtype_promotion("strict"):
        assert np.allclose(jax.jacrev(nearest)(jnp.array(c, float)), 0, atol=1e-5)


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
@pytest.mark.parametrize(("limit", "slope"), [(100.0, 1), (3.0, 0.5)])
def test_the_unit_of_a_constraint_changes_no_derivative(limit, slope, unit):
    def first(c):
        row = {"type": "ineq", "fun": lambda x: unit * (limit - x.sum())}
        return qj.minimize(
            lambda x: (x[0] - c) ** 2 + (x[1] - 2) ** 2, jnp.ones(2), constraints=row
        )

    with jax.enable_x64(False):
        assert jax.grad(lambda c: first(c).x[0])(2.0) == pytest.approx(slope, rel=1e-3)


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs Linux")
def test_a_derivative_on_one_core():
    """XLA compiles in another way there."""
    code = """if True:
        import os
        os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
        import jax, qnfast.jax as qj
        for solve, fun in (qj.minimize, lambda r: r @ r), (qj.least_squares, lambda r: r):
            total = lambda c: solve(lambda x: fun(x - c), jax.numpy.zeros(2)).x.sum()
            assert abs(jax.grad(total)(1.0) - 2) < 1e-3 and abs(jax.hessian(total)(1.0)) < 1e-3
    """
    subprocess.run([sys.executable, "-c", code], check=True, timeout=300)


def test_shard_map():
    """Each device solves its own rows without waiting for the other, or both share one solve."""
    code = """if True:
        import jax, jax.numpy as jnp, numpy as np, qnfast.jax as qj
        jax.config.update("jax_num_cpu_devices", 2)
        P, C = jax.sharding.PartitionSpec, jnp.arange(12.0).reshape(4, 3) ** 2 / 9
        mesh = jax.sharding.Mesh(np.array(jax.devices()), ("i",))

        def mapped(solve, out=P("i"), **settings):
            return jax.shard_map(solve, mesh=mesh, in_specs=P("i"), out_specs=out, **settings)

        def loss(x, c):
            return ((x - c) ** 2 + x**2).sum()

        def twice(x, c):
            return jax.lax.fori_loop(0, 2, lambda _, s: s + x, jnp.zeros_like(x)) - c

        def above(c):
            return {"type": "ineq", "fun": lambda x: x - c / 2}

        for solve in [
            lambda c: qj.minimize(loss, jnp.zeros(c.shape), (c,)).x,
            lambda c: qj.minimize(jax.jit(loss), c, (c,), bounds=(-99, 99)).x,
            lambda c: qj.least_squares(twice, jnp.zeros_like(c), (c,)).x,
            lambda c: qj.least_squares(lambda x: 2 * x - c, jnp.zeros(c.shape)).x,
            lambda c: qj.minimize(jnp.sum, jnp.zeros(c.shape), constraints=above(c)).x,
        ]:
            for run in mapped(solve), mapped(jax.vmap(solve)), mapped(solve, check_vma=False):
                compiled = jax.jit(run).lower(C).compile()
                assert "all-reduce(" not in compiled.as_text()
                assert np.allclose(compiled(C), C / 2, atol=0.01)
            slope = jax.jit(jax.grad(lambda C: mapped(jax.vmap(solve))(C).sum()))(C)
            assert np.allclose(slope, 0.5, atol=1e-3)

        def together(c):
            return qj.minimize(lambda x: jax.lax.psum(((x - c) ** 2).sum(), "i"), jnp.zeros(3)).x

        assert np.allclose(jax.jit(mapped(together, P()))(C), C.mean(axis=0), atol=0.01)
    """
    subprocess.run([sys.executable, "-c", code], check=True, timeout=300)
