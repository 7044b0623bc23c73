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

import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero

from qnfast._interop.jax.trees import jax, jnp

RANK_ROUNDINGS = 30  # a singular value of J's unit columns below this many eps counts as 0
EQUILIBRATIONS = 6  # each takes the square root of the rows' spread, so 1e32 becomes 3
# Of a derivative, as the rounding times K's condition number estimates it. The errors of fits
# have been measured at up to ten times that estimate.
MOST_ERROR, MOST_ERROR_OF_FIT = 0.02, 0.002
LEAST_PART = 1e3  # roundings: the part of a singular vector that counts as lying in x


@dataclass
class Conditions:
    table: Callable[[Any, Any], Any]  # from the constants and x: the values, and their Jacobian
    gradient: Callable[[Any], Any]  # of the objective, from the table
    equations: Any  # whether each row of the constraints is one
    is_fit: bool

    def attach(self, z: Any, success: Any, constants: Any, start: Any) -> tuple[Any, Any, Any]:
        """x and the multipliers, with their derivatives. And x again, with a derivative that may be
        wrong along directions in which f is flat, and so serves for f itself.

        The multipliers begin with a 0, for the objective's last row as a constraint that is never
        active. On one core, jaxlib 0.10 cannot compile empty arrays here beside a callback.
        """
        z = jnp.insert(z, start.shape[1], 0)
        parameters, structure = jax.tree.flatten((constants, start))
        attached: tuple[Any, Any, Any] = _solution(self, structure, z, success, *parameters)
        return attached

    def at(self, z: Any, constants: Any, start: Any) -> tuple[Callable[..., Any], Any]:
        """F, for the active set at z and but for a constant; and units for z."""
        n = start.shape[1]
        active, units = (z[n:] != 0) | np.r_[False, self.equations], jnp.ones_like(z)
        x, here = lax.stop_gradient((z[:n], self.table(constants, z[:n])))
        near = _rounding(x, jnp.where(active[:, None], here[len(here) - len(active) :, 1:], 0))
        on_lower, on_upper = x - near <= start[1], x + near >= start[2]
        if self.is_fit:
            basis, of_x = _orthonormalizer(here[:, 1:], on_lower | on_upper)
            units = units.at[:n].set(of_x)

        def conditions(z: Any, constants: Any, start: Any) -> Any:
            x, multipliers, table = z[:n], z[n:], self.table(constants, z[:n])
            _, lower, upper, _ = start
            rows = table[len(table) - len(multipliers) :]
            if self.is_fit:
                # Without the barrier, XLA would multiply by the residuals first.
                orthonormal = lax.optimization_barrier(table[:, 1:] @ basis)
                table = jnp.column_stack([table[:, 0], orthonormal])
            slope = self.gradient(table) - jnp.where(active, multipliers, 0) @ rows[:, 1:]
            slope = jnp.where(on_lower, x - lower, jnp.where(on_upper, x - upper, slope))
            return jnp.concatenate([slope, jnp.where(active, rows[:, 0], multipliers)])

        return conditions, units


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _solution(
    conditions: Conditions, structure: Any, z: Any, success: Any, *parameters: Any
) -> Any:
    n = len(z) - len(conditions.equations) - 1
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
    inverse, doubts = _inverse(times, z, n, MOST_ERROR_OF_FIT if conditions.is_fit else MOST_ERROR)
    dz = units * (jnp.where(success, inverse, 0) @ -right)
    # NaN is to reach every parameter, whether or not F shows a slope in it.
    moves = dz + sum((t.real + t.imag).sum().astype(dz.dtype) for t in moved.values())
    of_x, of_multipliers, for_f = (
        dz + _nan_if(~success | doubt, moves) for doubt in (*doubts, False)
    )
    return outputs, (of_x[:n], of_multipliers[n:], for_f[:n])


def _nan_if(bad: Any, tangent: Any) -> Any:
    """NaN or 0, as a linear function of the tangent. Its transpose spares a cotangent of 0, so that
    a row of a `vmap` that is masked out does not spoil the gradient of the others."""
    return lax.custom_linear_solve(
        lambda v: v,
        tangent,
        lambda _, v: jnp.where(bad, jnp.nan, jnp.zeros_like(v)),
        lambda _, v: jnp.where(bad & (v != 0), jnp.nan, jnp.zeros_like(v)),
    )


def _rounding(x: Any, A: Any) -> Any:
    """By which the active rows A may leave each variable off its bound."""
    eps, magnitudes = 2 * jnp.finfo(x.dtype).eps, jnp.abs(A)
    lost = jnp.where(
        A != 0, (magnitudes @ jnp.abs(x))[:, None] / jnp.where(A != 0, magnitudes, 1), 0
    )
    return eps * jnp.minimum(lost.max(axis=0), jnp.abs(x).max())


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
    values = jnp.where(values > RANK_ROUNDINGS * jnp.finfo(J.dtype).eps, values, 1)
    W = (Vt.T / values[None]) @ Vt / norms[:, None]
    return jnp.where(held[None] | held[:, None], jnp.eye(len(held), dtype=J.dtype), W), 1 / norms


def _inverse(
    times: Callable[[Any], Any], z: Any, n: int, most: float
) -> tuple[Any, tuple[Any, Any]]:
    """The pseudoinverse, since a spare variable or a repeated constraint makes K singular; and
    whether rounding may spoil its rows for x, and those for the multipliers. K is equilibrated
    first, so that units do not decide on its rank."""
    K = jax.vmap(times, out_axes=1)(jnp.diag(jnp.ones_like(z)))
    fixed, eps = lax.stop_gradient(K), jnp.finfo(K.dtype).eps
    # The variables begin in the units of their curvature, and the constraints in those of these.
    curvatures = jnp.abs(jnp.diag(fixed))
    scale = jnp.where(curvatures > 0, lax.rsqrt(jnp.where(curvatures > 0, curvatures, 1)), 0)
    rows = (jnp.abs(fixed) * scale[None]).max(axis=1)
    scale = jnp.where(curvatures > 0, scale, 1 / jnp.where(rows > 0, rows, 1))
    for _ in range(EQUILIBRATIONS):
        largest = (scale[:, None] * jnp.abs(fixed) * scale[None]).max(axis=1)
        scale /= jnp.sqrt(jnp.where(largest > 0, largest, 1))
    K, rank = scale[:, None] * K * scale[None], eps * len(K) ** 0.5  # its errors add at random
    spare = jnp.diag((largest == 0).astype(K.dtype))
    _, values, Vt = jnp.linalg.svd(lax.stop_gradient(K) + spare)
    doubtful = ~(values * most > eps * values[0])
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
