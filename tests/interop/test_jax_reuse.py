"""A solve sees its function as it now is, and compiles only code that is new."""

import os
from collections import deque
from types import ModuleType, SimpleNamespace
from typing import NamedTuple

import numpy as np
import pytest
from support import assert_close

jax = pytest.importorskip("jax")
qj, jnp = pytest.importorskip("qnfast.jax"), jax.numpy
Y = np.random.default_rng(0).normal(size=(4, 5))


@pytest.fixture(autouse=True)
def double_precision():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def compilations():
    def listener(event, *_, **__):
        events.extend([event] * ("backend_compile" in event))

    events = []
    jax.monitoring.register_event_duration_secs_listener(listener)
    yield events
    jax.monitoring.unregister_event_duration_listener(listener)


def plain(x, y, weight):
    return weight * jnp.sum((x - y) ** 2)


def scanned(x, y, weight):
    return (
        weight * jax.lax.scan(lambda s, pair: (s + jnp.subtract(*pair) ** 2, None), 0.0, (x, y))[0]
    )


LOSSES = {
    "plain": plain,
    "jitted": jax.jit(plain),
    "scan": scanned,
    "custom rule": lambda x, y, weight: plain(jax.nn.relu(x + 9), y + 9, weight),
    "rule within jit": lambda x, y, weight: jnp.logaddexp(weight * (x - y), weight * (y - x)).sum(),
}


@pytest.mark.parametrize("wide", [True, False])
@pytest.mark.parametrize("kind", [jnp.asarray, np.asarray])
@pytest.mark.parametrize("name", LOSSES)
def test_new_data_compile_nothing(name, kind, wide, compilations):
    with jax.enable_x64(wide):
        for k in range(3):
            y = kind(Y[k])
            compilations.clear()
            result = qj.minimize(lambda x: LOSSES[name](x, y, 1.5 + k), np.zeros(5))  # noqa: B023
            assert k == 0 or not compilations
            assert_close(result.x, Y[k], 2e-3)


@pytest.mark.parametrize("name", LOSSES)
def test_a_repeated_grad_or_vmap_compiles_nothing(name, compilations):
    def solve(y):
        rows = {"type": "ineq", "fun": lambda x: 99 - x @ x}
        return qj.minimize(LOSSES[name], jnp.zeros(5), (y, 2.0), constraints=rows, maxiter=99).x

    for k in range(3):
        compilations.clear()
        slope, rows = jax.grad(lambda y: solve(y).sum())(Y[k]), jax.vmap(solve)(Y + k)
        assert k == 0 or not compilations
        assert_close(slope, np.ones(5), 1e-4)
        assert_close(rows, Y + k, 1e-4)


def test_settings_of_a_traced_solve_are_never_stale():
    row = SimpleNamespace(A=np.ones((1, 1)), lb=np.ones(1), ub=np.inf)
    for row.A[:], row.lb[:] in (1, 1), (2, 1), (2, 6), (1, 1):
        x = jax.vmap(lambda x0: qj.minimize(jnp.square, x0, constraints=row).x)(jnp.ones(2))
        assert x == pytest.approx(row.lb[0] / row.A[0, 0])


LEVEL = 0


def shifted(x):
    return x - LEVEL


def test_what_a_function_reads_is_never_stale(monkeypatch):
    class Model:
        centre = 0

        def __call__(self, x):
            return (shifted(x) - self.centre - array[0] - settings.nested["shift"] - cell) ** 2

    model, array, settings, cell = Model(), np.zeros(1), SimpleNamespace(nested={"shift": 0}), 0
    found = [qj.minimize(model, 0.5).x]
    for change in (
        lambda: monkeypatch.setitem(globals(), "LEVEL", 1),
        lambda: setattr(Model, "centre", 1),
        lambda: setattr(model, "centre", 2),
        lambda: array.fill(1),
        lambda: settings.nested.update(shift=1),
    ):
        change()
        found.append(qj.minimize(model, 0.5).x)
    cell = 1
    assert [*found, qj.minimize(model, 0.5).x] == pytest.approx(range(7), abs=1e-6)


def changes(monkeypatch):
    """Functions of the number 1, each with a way to make it 2."""

    class Model:
        centre = 1

        def loss(self, x):
            return (x - self.centre) ** 2

        @property
        def level(self):
            return LEVEL + 1

    class Lazy:
        value = None

        def __call__(self, x):
            self.value = self.value or 1.0
            return (x - self.value) ** 2

    model, lazy, queue, table = Model(), Lazy(), deque([1]), {"c": 1}
    get = table.get
    monkeypatch.setenv("QNFAST_TEST_CENTRE", "1")
    yield model.loss, lambda: setattr(model, "centre", 2)
    yield lambda x: (x - model.level) ** 2, lambda: monkeypatch.setitem(globals(), "LEVEL", 1)
    yield lazy, lambda: setattr(lazy, "value", 2.0)
    yield lambda x: (x - queue[-1]) ** 2, lambda: queue.append(2)
    yield lambda x: (x - get("c")) ** 2, lambda: table.update(c=2)
    yield (
        lambda x: (x - int(os.environ["QNFAST_TEST_CENTRE"])) ** 2,
        lambda: monkeypatch.setenv("QNFAST_TEST_CENTRE", "2"),
    )


def test_other_ways_to_change_a_function(monkeypatch):
    for fun, change in changes(monkeypatch):
        before = [qj.minimize(fun, 0.5).x for _ in range(2)]
        change()
        assert [*before, qj.minimize(fun, 0.5).x] == pytest.approx([1, 1, 2], abs=1e-6)


@pytest.mark.parametrize("cached", [True, False])
def test_an_array_of_doubles_that_is_changed_in_place_under_single_precision(cached):
    centre, beyond = np.ones(2), None if cached else deque()

    def f(x):
        return jnp.sum((x - centre) ** 2) + len(beyond or ())

    with jax.enable_x64(False):
        for value in 1, 3:
            centre[:] = value
            assert qj.minimize(f, jnp.zeros(2)).x.tolist() == pytest.approx([value] * 2, rel=1e-3)


def test_a_change_that_only_a_class_can_see_is_compiled():
    class Model(NamedTuple):
        w: object

        def loss(self):
            return (Settings.link(self.w) - Settings.target) ** 2

    class Settings:
        link, target = jnp.exp, 2.0

    for Settings.link, Settings.target, w in (
        (jnp.exp, 2.0, np.log(2)),
        (jnp.exp, 5.0, np.log(5)),
        (jnp.positive, 5.0, 5),
    ):
        assert qj.minimize(lambda model: model.loss(), Model(0.0)).x.w == pytest.approx(w, rel=1e-5)


def readers(a):
    """Losses that are least at a[0], or at `a` if it has no axes."""

    @jax.custom_vjp
    def by_hand(x):
        return jnp.sum((x - a) ** 2)

    by_hand.defvjp(lambda x: (by_hand.fun(x), x), lambda x, g: (g * 2 * jnp.sum(x - a),))
    forward = jax.custom_jvp(by_hand.fun)
    forward.defjvps(lambda dx, _, x: dx * 2 * jnp.sum(x - a))
    cg = jax.scipy.sparse.linalg.cg
    module = ModuleType("settings")
    module.a = a
    return {
        "directly": lambda x: jnp.sum((x - a) ** 2),
        "in a module": lambda x: jnp.sum((x - vars(module)["a"]) ** 2),
        "as a number": lambda x: (x - float(a.sum())) ** 2,
        "as an exponent": lambda x: (x - (2 + 0 * x) ** float(np.log2(a.sum()))) ** 2,
        "as a length": lambda x: (x - jnp.ones(int(a.sum())).sum()) ** 2,
        "in a new jit": lambda x: jax.jit(lambda x: jnp.sum((x - a) ** 2))(x),
        "in a loop": lambda x: jax.lax.fori_loop(0, 2, lambda _, s: s + jnp.sum((x - a) ** 2), 0.0),
        "in a branch": lambda x: jax.lax.cond(x < 99, lambda: jnp.sum((x - a) ** 2), lambda: x),
        "in a linear solve": lambda x: (x - cg(lambda v: v / a, jnp.ones(1))[0][0]) ** 2,
        "in a checkpoint": lambda x: jax.checkpoint(lambda x: jnp.sum((x - a) ** 2))(x),
        "in a reverse rule": by_hand,
        "in a forward rule": forward,
    }


@pytest.mark.parametrize("traced", [False, True])
@pytest.mark.parametrize("shape", [(), (1,)])
@pytest.mark.parametrize("name", readers(np.ones(1)))
def test_however_an_array_is_read(name, shape, traced):
    a = np.ones(shape)
    fun = readers(a)[name]

    def solve(x0):
        return qj.minimize(fun, x0).x

    with jax.enable_x64(False):
        for a[...] in 1, 5, 3:
            x = jax.value_and_grad(solve)(0.0)[0] if traced else solve(0.0)
            assert float(x) == pytest.approx(a.sum(), rel=1e-3)


def test_a_static_field_of_the_start():
    class Model(SimpleNamespace):
        pass

    class Settings:
        target = None

    jax.tree_util.register_pytree_node(
        Model, lambda m: ((m.x,), m.settings), lambda s, leaves: Model(x=leaves[0], settings=s)
    )
    start = Model(x=0.0, settings=Settings())
    for start.settings.target in 1.0, 5.0:
        found = qj.minimize(lambda m: (m.x - m.settings.target) ** 2, start).x.x
        assert found == pytest.approx(start.settings.target)
