"""qnfast.jax, with the real JAX."""

import pickle
import subprocess
import sys

import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint
from stored.samples import HERE
from support import assert_close

import qnfast as qn

jax = pytest.importorskip("jax")
qj, jnp = pytest.importorskip("qnfast.jax"), jax.numpy
RNG = np.random.default_rng(0)
X, Y = RNG.normal(size=(20, 3)), RNG.normal(size=(70, 20))
FITS = np.linalg.lstsq(np.c_[X, np.ones(20)], Y.T, rcond=None)[0].T
START = {"w": np.zeros(3), "b": (0,)}


@pytest.fixture(autouse=True)
def double_precision():
    with jax.enable_x64(True):
        yield


def squares(p, X, y, power=2):
    return jnp.sum((X @ p["w"] + p["b"][0] - y) ** power)


@pytest.mark.parametrize(("wide", "error"), [(True, 1e-6), (False, 1e-3)])
def test_a_fit_over_a_pytree(wide, error):
    seen = []
    with jax.enable_x64(wide):
        result = qj.minimize(squares, START, (X, Y[0], 2), callback=seen.append, return_all=True)
    assert result.success and result.x["w"].dtype == (np.float64 if wide else np.float32)
    assert np.r_[result.x["w"], result.x["b"][0]] == pytest.approx(FITS[0], abs=error)
    for tree in (result.jac, seen[-1], result.allvecs[0]):
        assert jax.tree.structure(tree) == jax.tree.structure(START)


def test_complex_leaves():
    def fun(p):
        return jnp.sum(jnp.abs(p[0] - jnp.array([1 + 2j, -3j])) ** 2) + (p[1] - 4) ** 2

    x0 = [np.zeros(2, complex), 0.0]
    assert np.allclose(qj.minimize(fun, x0).x[0], [1 + 2j, -3j])
    assert np.allclose(qj.minimize(fun, x0, maxiter=0).jac[0], [-2 - 4j, 6j])
    assert np.allclose(qj.minimize(fun, x0, bounds=(-1, [0.5 + 1j, None])).x[0], [0.5 + 1j, -1j])


def test_bounds():
    def fun(p):
        return sum(jnp.sum((leaf - 5) ** 2) for leaf in jax.tree.leaves(p))

    result = qj.minimize(fun, START, bounds=(None, {"w": np.arange(3), "b": None}), x_scale=2)
    assert np.r_[result.x["w"], result.x["b"][0]] == pytest.approx([0, 1, 2, 5])
    for bounds in ([(0, 1), (0, 2)], (0, np.array([1, 2]))):
        assert qj.minimize(fun, np.zeros(2), bounds=bounds).x.tolist() == [1, 2]
    with pytest.raises(ValueError, match="upper bounds must have the structure"):
        qj.minimize(fun, START, bounds=(None, {"w": 1}))


def test_a_function_that_branches_on_values_runs_uncompiled():
    def fun(x, mode):
        return (x - 2) ** 2 if x > 0 and mode == "square" else 4 - 4 * x

    assert qj.minimize(fun, -1.0, "square").x == pytest.approx(2)


def test_an_exception_carries_trees():
    def callback(intermediate_result):
        raise OSError(intermediate_result.x["w"].shape)

    with pytest.raises(OSError, match="3") as caught:
        qj.minimize(squares, START, (X, Y[0]), callback=callback)
    assert caught.value.qnfast_result.x["w"].shape == (3,)


def test_a_batch():
    traces = []

    def fun(p, X, data):
        traces.append(1)
        return squares(p, X, data["y"])

    starts = {"w": RNG.normal(size=(70, 3)), "b": (np.zeros(70),)}
    batch = qj.minimize_many(fun, starts, {"y": Y}, args=(X,))
    assert isinstance(batch, qn.BatchResult) and batch.success.all() and len(traces) <= 4
    assert_close(np.c_[batch.x["w"], batch.x["b"][0]], FITS, 1e-4)
    assert np.array_equal(pickle.loads(pickle.dumps(batch))[5].x["w"], batch.x["w"][5])
    assert "70 of 70" in repr(batch) and batch.best.jac["w"].shape == (3,)


def test_a_stored_batch_opens():
    batch = pickle.loads((HERE / "jax1.pickle").read_bytes())
    assert batch.x["a"].tolist() == pytest.approx([1, 2]) and batch[1].x["a"] == pytest.approx(2)


def test_errors():
    with pytest.raises(ValueError, match="x0 is empty"):
        qj.minimize(squares, {})
    with pytest.raises(TypeError, match="must return .value, derivative"):
        qj.minimize(squares, START, (X, Y[0]), jac=True)
    with pytest.raises(TypeError, match="give has_aux=True"):
        qj.minimize(lambda x: (x**2, x), 1.0)
    with pytest.raises(ValueError, match="jac must return a pytree like x0"):
        qj.minimize(jnp.sum, jnp.ones(2), jac=jnp.sum)
    with pytest.raises(ValueError, match="each leaf of x0s"):
        qj.minimize_many(squares, [np.zeros(2), np.zeros(3)])
    with pytest.raises(ValueError, match="each leaf of batch_args"):
        qj.minimize_many(squares, np.zeros(2), np.zeros(3))


def test_args_arrive_as_they_were_given():
    def loss(p, t, y, key, named):
        assert list(named) == ["z", 0]
        return jnp.sum((p[0] * (t - t[0]) - np.asarray(y)) ** 2) + jax.random.normal(key)

    with jax.enable_x64(False):
        args = 1.7e9 + np.arange(10), 2 * jnp.arange(10.0), jax.random.key(0), {"z": 1, 0: 2}
        result = qj.minimize(loss, jnp.zeros(1), args, x_scale=[2])
    assert float(result.x[0]) == pytest.approx(2, abs=1e-3)


def test_ambiguous_bounds_are_refused():
    with pytest.raises(ValueError, match="could be .lower, upper. or a pair for each"):
        qj.minimize(jnp.sum, jnp.zeros(2), bounds=[np.array([0, 1]), np.array([2, 5])])


def test_a_result_shows_its_tree():
    assert "'a': Array(3." in repr(qj.minimize(lambda p: (p["a"] - 3) ** 2, {"a": 3.0}))


@pytest.mark.parametrize(
    ("bounds", "x"),
    [
        (([0, 0], [1, 1]), [1, 1]),
        ([[0, 0], [1, 1]], [1, 1]),
        (([3, None], [4, 2]), [4, 2]),
        ([[0, 1], [0, 1]], [1, 1]),
        ([(0, 0), (1, 1)], [0, 1]),
        (np.array([[0, 1], [2, 3]]), [1, 3]),
        (([0, None, 0], [1, 2, None]), [1, 2, 5]),
        (zip([0, 0, 0], [1, 2, 3]), [1, 2, 3]),
    ],
    ids=range(8),
)
def test_bounds_are_read_in_the_way_that_fits(bounds, x):
    result = qj.minimize(lambda x: jnp.sum((x - 5) ** 2), jnp.ones(len(x)), bounds=bounds)
    assert result.x.tolist() == pytest.approx(x)


@pytest.mark.parametrize("bounds", [([0, 1], [2, 3]), ((0, 1), (2, 3))])
def test_lists_and_tuples_that_fit_both_ways_are_refused(bounds):
    with pytest.raises(ValueError, match="could be .lower, upper. or a pair for each"):
        qj.minimize(jnp.sum, jnp.zeros(2), bounds=bounds)


def test_aux_and_given_gradients():
    def with_aux(p):
        return squares(p, X, Y[0]), {"w": p["w"]}

    gradient = jax.grad(lambda p: with_aux(p)[0])
    for fun, jac in [
        (with_aux, None),
        (with_aux, gradient),
        (jax.value_and_grad(with_aux, has_aux=True), True),
    ]:
        result = qj.minimize(fun, START, jac=jac, has_aux=True)
        assert_close(result.aux["w"], FITS[0, :3], 1e-5)


def test_a_given_gradient_of_a_complex_leaf_is_that_of_jax_grad():
    def fun(z):
        return jnp.abs(z - (1 + 2j)) ** 2

    assert qj.minimize(fun, 0j, jac=jax.grad(fun)).x == pytest.approx(1 + 2j)


def test_a_while_loop_takes_forward_mode():
    def fun(x):
        return (
            jax.lax.while_loop(lambda s: s[0] < 3, lambda s: (s[0] + 1, s[1] * x), (0, 1.0))[1] - 8
        ) ** 2

    assert qj.minimize(fun, 1.0).x == pytest.approx(2)


def test_constraints_over_a_pytree():
    constraints = [
        {"type": "eq", "fun": lambda p, total: p["a"].sum() - total, "args": [2.0]},
        NonlinearConstraint(lambda p: p["b"] ** 2, 4, np.inf),
        LinearConstraint([1, 0, 0], -np.inf, 0.5),
    ]
    start = {"a": jnp.zeros(2), "b": 3.0}
    result = qj.minimize(lambda p: p["a"] @ p["a"] + p["b"] ** 2, start, constraints=constraints)
    assert result.success and np.r_[result.x["a"], result.x["b"]] == pytest.approx([0.5, 1.5, 2])


@pytest.mark.parametrize(("wide", "error"), [(True, 1e-7), (False, 1e-3)])
def test_least_squares(wide, error):
    def residuals(p, y):
        r = X @ p["w"] + p["b"][0] - y
        return {"first": r[:10] + 1j * r[10:]}, r.max()

    with jax.enable_x64(wide):
        result = qj.least_squares(residuals, START, Y[0], has_aux=True, bounds=(-9, 9))
    assert result.success and result.jac.shape == (20, 4) and result.grad["w"].shape == (3,)
    assert np.r_[result.x["w"], result.x["b"][0]] == pytest.approx(FITS[0], abs=error)
    assert result.aux == pytest.approx(result.fun.max())


def test_results_are_on_the_device_of_the_start():
    code = """if True:
        import jax, qnfast.jax as qj
        jax.config.update("jax_num_cpu_devices", 2)
        start = jax.device_put(jax.numpy.zeros((4, 3)), jax.devices("cpu")[1])
        batch = qj.minimize_many(lambda x: ((x - 1) ** 2).sum(), start)
        single = qj.minimize(lambda x: ((x - 1) ** 2).sum(), start)
        fit = qj.least_squares(lambda x: x - 1, start)
        for x in batch.x, batch[0].x, single.x, single.jac, fit.x:
            assert x.devices() == start.devices()
    """
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize(
    ("centre", "args"),
    [
        (lambda n: (n**2 / 1e10).mean(), (np.array([100_000, 200_000]),)),
        (lambda h, m: h**2 / m * 1e38, (1.05e-34, 9.1e-31)),
        (lambda p: (1 - p) * 1e9, (1 - 3e-9,)),
        (lambda w: w if isinstance(w, float) else 0.0, (3.0,)),
    ],
)
def test_arithmetic_among_args_keeps_its_precision(centre, args):
    with jax.enable_x64(False):
        result = qj.minimize(lambda x, *args: (x - centre(*args)) ** 2, 0.5, args)
    assert float(result.x) == pytest.approx(centre(*args), rel=1e-3)


def test_scipys_bounds_in_the_shape_of_a_matrix():
    upper = np.arange(1.0, 7).reshape(2, 3)
    result = qj.minimize(lambda x: -x.sum(), jnp.zeros((2, 3)), bounds=Bounds(-upper, upper))
    assert np.array_equal(result.x, upper)


def test_an_aux_that_is_no_array():
    assert qj.minimize(lambda x: (x**2, "said"), 1.0, has_aux=True).aux == "said"
