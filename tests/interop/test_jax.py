"""qnfast.jax, with the real JAX."""

import pickle

import numpy as np
import pytest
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
    with pytest.raises(TypeError, match="jac does not apply"):
        qj.minimize(squares, START, jac=True)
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
