"""JAX's side of a traced solve: the loop that calls the solver back."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from jax import lax

from qnfast._interop.jax.host import COUNTS, NFEV, NIT, NJEV, REASON, Build, Host
from qnfast._interop.jax.trees import jax, jnp


def run_loop(
    build: Build, table: Callable[[Any], Any], start: Any, rows: int
) -> tuple[Any, dict[str, Any]]:
    """x with the multipliers of so many rows, and the counts. `start` has the rows x0, lower, upper
    and x_scale. `table` gives the values of all functions, and then their Jacobian."""
    n, dtype = start.shape[1], np.dtype(start.dtype)
    host = Host(build, n, len(jax.eval_shape(table, start[0])), rows, dtype)
    shape = jax.ShapeDtypeStruct((host.words,), np.uint32)
    # Under shard_map these zeros differ between devices as the start does, and so does any sum.
    zeros = jnp.zeros_like(start, np.uint32, shape=host.words)

    def step(state: tuple[Any, Any]) -> tuple[Any, Any]:
        counts, x = state[0], state[1][:n]
        numbers = jnp.concatenate([x, start[1:].ravel(), table(x).astype(dtype).ravel()])
        message = jnp.concatenate([counts, lax.bitcast_convert_type(numbers, np.uint32).ravel()])
        answer = zeros + jax.pure_callback(host, shape, message, vmap_method="broadcast_all")
        words = answer[COUNTS:].reshape((-1, 2) if dtype.itemsize == 8 else -1)
        return answer[:COUNTS], lax.bitcast_convert_type(words, dtype)

    z = jnp.concatenate([jnp.clip(*start[:3]), jnp.zeros(rows, dtype)])
    counts, z = lax.while_loop(lambda state: state[0][REASON] == 0, step, (zeros[:COUNTS], z))
    names = {"reason": REASON, "nit": NIT, "nfev": NFEV, "njev": NJEV}
    return z, {name: counts[k].astype(int) for name, k in names.items()}
