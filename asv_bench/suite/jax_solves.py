"""qnfast.jax beside optimistix's BFGS and optax's L-BFGS, all to a gradient of 1e-6."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from typing import Any

import numpy as np

from .common import SMALL, race

GTOL, MOST_STEPS = 1e-6, 2000
# The variables and the observations of a logistic regression, and how many are solved at once.
CASES = [(3, 20, 1), (3, 20, 4)] if SMALL else [(10, 200, 1), (200, 5000, 1), (10, 200, 1000)]


def loss(w: Any, X: Any, y: Any) -> Any:
    import jax.numpy as jnp

    z = X @ w
    return jnp.mean(jnp.logaddexp(0, z) - y * z) + 1e-4 * w @ w


def by_qnfast(w: Any, X: Any, y: Any, loss: Any = loss) -> Any:
    import qnfast.jax

    return qnfast.jax.minimize(loss, w, (X, y), gtol=GTOL).x


def by_our_batch(W: Any, X: Any, Y: Any, loss: Any = loss) -> Any:
    import qnfast.jax

    return qnfast.jax.minimize_many(loss, W, Y, args=(X,), gtol=GTOL).x


def by_optimistix(w: Any, X: Any, y: Any, tolerance: float) -> Any:
    import optimistix

    method = optimistix.BFGS(tolerance, tolerance)
    keywords = {"max_steps": MOST_STEPS, "throw": False}
    return optimistix.minimise(lambda w, _: loss(w, X, y), method, w, **keywords).value


def by_optax(w: Any, X: Any, y: Any) -> Any:
    import jax
    import optax

    fun, method = partial(loss, X=X, y=y), optax.lbfgs()

    def step(carry: Any) -> Any:
        w, state = carry
        value, grad = optax.value_and_grad_from_state(fun)(w, state=state)
        change, state = method.update(grad, state, w, value=value, grad=grad, value_fn=fun)
        return w + change, state

    def goes_on(carry: Any) -> Any:
        count, grad = (optax.tree.get(carry[1], name) for name in ("count", "grad"))
        return (count == 0) | ((count < MOST_STEPS) & (abs(grad).max() > GTOL))

    return jax.lax.while_loop(goes_on, step, (w, method.init(w)))[0]


def seconds(n: int, m: int, rows: int) -> dict[str, float]:
    """Of a call that compiles nothing. optimistix has no test of the gradient, so it gets the
    loosest tolerance that meets ours."""
    import jax

    jax.config.update("jax_enable_x64", True)
    rng = np.random.default_rng(0)
    X = rng.normal(size=(m, n)) @ (np.eye(n) + np.tri(n) / 2) / n**0.5
    Y = rng.random((rows, m)) < 1 / (1 + np.exp(-rng.normal(size=(rows, n)) @ X.T))
    W, X, Y = (jax.numpy.asarray(a, float) for a in (np.zeros((rows, n)), X, Y))
    given = (W, X, Y) if rows > 1 else (W[0], X, Y[0])

    def compiled(solve: Any) -> Any:
        return jax.jit(jax.vmap(solve, (0, None, 0)) if rows > 1 else solve)

    def is_accurate(solve: Any) -> bool:
        found = solve(*given).reshape(rows, n)
        return abs(jax.vmap(jax.grad(loss), (0, None, 0))(found, X, Y)).max() <= GTOL

    ours = by_our_batch if rows > 1 else by_qnfast
    solvers = {"qnfast": ours, "function jitted": partial(ours, loss=jax.jit(loss))}
    solvers["under jit"] = compiled(by_qnfast)
    if find_spec("optimistix"):
        tried = (compiled(partial(by_optimistix, tolerance=10.0**-k)) for k in range(4, 13))
        solvers["optimistix"] = next(filter(is_accurate, tried), None)
    if find_spec("optax"):
        solvers["optax"] = compiled(by_optax)
    calls: dict[str, Callable[[], Any]] = {
        name: lambda solve=solve: solve(*given).block_until_ready()
        for name, solve in solvers.items()
        if solve is not None and is_accurate(solve)
    }
    return dict(zip(calls, race(*calls.values(), seconds=2)))
