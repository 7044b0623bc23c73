"""The derivative of a solution, by the implicit function theorem. With the conditions F(z, p) = 0
of Karush, Kuhn and Tucker, for z = (x, multipliers) and any parameters p:

    K dz = -(dF / dp) dp,      K = dF / dz

It is NaN after a failure, and where rounding in K could spoil it.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from jax import lax
from jax.custom_derivatives import SymbolicZero

from qnfast._interop.jax.trees import jax, jnp

DEPENDENT = 30  # roundings: what is left of a column that is a combination of the others
EQUILIBRATIONS = 6  # each takes the square root of the rows' spread, so 1e32 becomes 3
MOST_ERROR = 0.02  # of a derivative, as the rounding times the condition number estimates it
LEAST_PART = 1e3  # roundings: the part of a singular vector that counts as lying in x


@dataclass
class Conditions:
    table: Callable[[Any, Any], Any]  # from the constants and x: the values, and their Jacobian
    gradient: Callable[[Any], Any]  # of the objective, from the table
    equations: Any  # whether each row of the constraints is one
    is_fit: bool

    def attach(self, z: Any, success: Any, constants: Any, start: Any) -> tuple[Any, Any, Any]:
        """x and the multipliers, with their derivatives. And x again, with a derivative that may be
        wrong along directions in which f is flat, and so serves for f itself."""
        parameters, structure = jax.tree.flatten((constants, start))
        attached: tuple[Any, Any, Any] = _solution(self, structure, z, success, *parameters)
        return attached

    def at(self, z: Any, constants: Any, start: Any) -> tuple[Callable[..., Any], Any]:
        """F, for the active set at z and but for a constant; and units for z."""
        n = start.shape[1]
        on_lower, on_upper = z[:n] <= start[1], z[:n] >= start[2]
        active, units = (z[n:] != 0) | self.equations, jnp.ones_like(z)
        if self.is_fit:
            J = lax.stop_gradient(self.table(constants, z))[:, 1:]
            basis, units = _orthonormalizer(J, on_lower | on_upper)

        def conditions(z: Any, constants: Any, start: Any) -> Any:
            x, multipliers, table = z[:n], z[n:], self.table(constants, z[:n])
            x0, lower, upper, _ = start
            rows = table[len(table) - len(multipliers) :]
            if self.is_fit:
                # Without the barrier, XLA would multiply by the residuals first.
                orthonormal = lax.optimization_barrier(table[:, 1:] @ basis)
                table = jnp.column_stack([table[:, 0], orthonormal])
            # The term in x0 is for the NaN of a failure to reach it.
            slope = self.gradient(table) - multipliers @ rows[:, 1:] + 0 * x0
            slope = jnp.where(on_lower, x - lower, jnp.where(on_upper, x - upper, slope))
            return jnp.concatenate([slope, jnp.where(active, rows[:, 0], multipliers)])

        return conditions, units


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _solution(
    conditions: Conditions, structure: Any, z: Any, success: Any, *parameters: Any
) -> Any:
    n = len(z) - len(conditions.equations)
    return z[:n], z[n:], z[:n]


@partial(_solution.defjvp, symbolic_zeros=True)
def _derivative(conditions: Conditions, structure: Any, primals: Any, tangents: Any) -> Any:
    x, multipliers, _ = outputs = _solution(conditions, structure, *primals)
    (_, success, *parameters), n = primals, len(x)
    # A constant that does not move is left out, since its own slope may be infinite.
    moved = {k: t for k, t in enumerate(tangents[2:]) if not isinstance(t, SymbolicZero)}

    def given(some: dict[int, Any]) -> Any:
        return jax.tree.unflatten(structure, (dict(enumerate(parameters)) | some).values())

    z = jnp.concatenate([x, multipliers])
    F, units = conditions.at(z, *given({}))
    _, right = jax.jvp(
        lambda some: F(z, *given(some)), [{k: parameters[k] for k in moved}], [moved]
    )
    _, times = jax.linearize(lambda u: F(z + units * u, *given({})), jnp.zeros_like(z))
    inverse, doubts = _inverse(times, z, n)
    dz = units * (inverse @ -right) * jnp.where(success, 1, jnp.nan)
    of_x, of_multipliers = (jnp.where(doubt, jnp.nan, 1) for doubt in doubts)
    return outputs, (dz[:n] * of_x, dz[n:] * of_multipliers, dz[:n])


def _orthonormalizer(J: Any, held: Any) -> tuple[Any, Any]:
    """The W for which the free columns of J W are orthonormal, so that the conditions do not square
    J's condition number. It leaves the held variables alone, and any null space short. Also the
    units in which J's columns have length 1."""
    norms = jnp.linalg.norm(J, axis=0)
    norms = jnp.where(held | (norms == 0), 1, norms)
    columns = jnp.vstack(
        [jnp.where(held[None], 0, J / norms[None]), jnp.diag(held.astype(J.dtype))]
    )
    _, values, Vt = jnp.linalg.svd(columns, full_matrices=False)
    values = jnp.where(values > DEPENDENT * jnp.finfo(J.dtype).eps, values, 1)
    W = (Vt.T / values[None]) @ Vt / norms[:, None]
    return jnp.where(held[None] | held[:, None], jnp.eye(len(held), dtype=J.dtype), W), 1 / norms


def _inverse(times: Callable[[Any], Any], z: Any, n: int) -> tuple[Any, tuple[Any, Any]]:
    """The pseudoinverse, since a spare variable or a repeated constraint makes K singular; and
    whether rounding may spoil its rows for x, and those for the multipliers. K is equilibrated
    first, so that units do not decide on its rank."""
    K = jax.vmap(times, out_axes=1)(jnp.diag(jnp.ones_like(z)))
    fixed, scale, eps = lax.stop_gradient(K), jnp.ones(len(K), K.dtype), jnp.finfo(K.dtype).eps
    for _ in range(EQUILIBRATIONS):
        largest = (scale[:, None] * jnp.abs(fixed) * scale[None]).max(axis=1)
        scale /= jnp.sqrt(jnp.where(largest > 0, largest, 1))
    K, rank = scale[:, None] * K * scale[None], eps * len(K) ** 0.5  # its errors add at random
    spare = jnp.diag((largest == 0).astype(K.dtype))
    _, values, Vt = jnp.linalg.svd(lax.stop_gradient(K) + spare)
    doubtful = ~(values * MOST_ERROR > eps * values[0])
    if K.dtype.itemsize == 8:  # sixteen digits tell a redundant direction from a flat one
        doubtful &= ~(values <= rank * values[0])
    in_x = doubtful & ~(jnp.linalg.norm(Vt[:, :n], axis=1) <= LEAST_PART * eps)
    inverse = scale[:, None] * jnp.linalg.pinv(K, rtol=rank) * scale[None]
    # Long sums leave more than one rounding in K. So K v is also solved for, where v is in the
    # direction that the inverse magnifies most.
    v = lax.stop_gradient(inverse @ (jnp.cos(jnp.arange(len(K))) / scale))
    error = lax.stop_gradient(inverse @ times(v) - v)
    inexact = jnp.linalg.norm(error / scale) > MOST_ERROR / 4 * jnp.linalg.norm(v / scale)
    return inverse, (in_x.any() | inexact, doubtful.any() | inexact)
