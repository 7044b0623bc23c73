"""JAX's pytrees as vectors of doubles, and back."""

from __future__ import annotations

import math
from collections.abc import Iterator
from types import SimpleNamespace
from typing import Any

import numpy as np

from qnfast._base import inputs, machine
from qnfast._base.bounds import box
from qnfast._results.batch import BatchResult
from qnfast._results.result import Result

jax = machine.optional("jax", "qnfast.jax", "jax")
jnp = jax.numpy

AMBIGUOUS = (
    "bounds of two by two numbers could be (lower, upper) or a pair for each variable; give "
    "types.SimpleNamespace(lb=lower, ub=upper), or a list of tuples"
)


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def raveled(tree: Any) -> Any:
    """A function's values as a real vector, in the order of a `Layout`."""
    leaves = [jnp.ravel(jnp.asarray(leaf)) for leaf in jax.tree.leaves(tree)]
    if not leaves:
        raise TypeError(f"fun must return numbers, but returned {tree!r}")
    parts = [part for a in leaves for part in ((a.real, a.imag) if jnp.iscomplexobj(a) else (a,))]
    return jnp.concatenate(parts)


class Layout:
    """Where each leaf lies in the vector. A complex leaf has its real parts first, and then its
    imaginary ones. With `batched`, the leaves have a leading axis, and the vectors are rows."""

    __module__ = "qnfast._pickled"
    shardings: list[Any] | None = None  # of the leaves that are committed to a device

    def __init__(self, tree: Any, name: str, batched: bool = False) -> None:
        leaves = [a if isinstance(a, jax.Array) else np.asarray(a) for a in jax.tree.leaves(tree)]
        if not leaves:
            raise ValueError(f"{name} is empty; it needs at least one variable")
        if batched and (leaves[0].ndim == 0 or len({leaf.shape[:1] for leaf in leaves}) > 1):
            raise ValueError(f"each leaf of {name} needs one row for each problem")
        self.places = jax.tree.unflatten(jax.tree.structure(tree), range(len(leaves)))
        self.shapes = [leaf.shape[batched:] for leaf in leaves]
        self.dtypes = [_inexact(leaf.dtype, name) for leaf in leaves]
        if not is_traced(leaves) and any(getattr(leaf, "committed", False) for leaf in leaves):
            self.shardings = [getattr(leaf, "sharding", None) for leaf in leaves]
        self.batched = batched

    def __getstate__(self) -> dict[str, Any]:
        return {name: vars(self)[name] for name in ("places", "shapes", "dtypes")}

    @property
    def size(self) -> int:
        return sum(math.prod(s) * (1 + (d.kind == "c")) for s, d in zip(self.shapes, self.dtypes))

    def abstract(self) -> Any:
        return jax.ShapeDtypeStruct((self.size,), jax.dtypes.canonicalize_dtype(float))

    def device(self) -> Any:
        """The start's, or None for JAX's default."""
        found = [device for s in self.shardings or () if s is not None for device in s.device_set]
        return found[0] if found else jax.config.jax_default_device

    def flatten(self, tree: Any, rows: tuple[int, ...] = ()) -> Any:
        """To NumPy's doubles, unless it is traced."""
        module, parts = jnp if is_traced(tree) else np, []
        for leaf, shape, dtype in zip(jax.tree.leaves(tree), self.shapes, self.dtypes):
            flat = module.asarray(leaf).reshape(*rows, math.prod(shape))
            parts += [flat.real, flat.imag] if dtype.kind == "c" else [flat]
        return module.concatenate(parts, axis=-1, dtype=float)

    def derivative(self, tree: Any, m: int) -> Any:
        """The m x n matrix of what `jax.grad` or `jax.jacobian` would give."""
        leaves = jax.tree.leaves(jnp.asarray(tree) if self._is_one_array(tree) else tree)
        if [jnp.size(leaf) for leaf in leaves] != [m * math.prod(s) for s in self.shapes]:
            raise ValueError(
                f"jac must return a pytree like x0, with entries for each of {m} values"
            )
        return self.flatten([jnp.conj(leaf) for leaf in leaves], (m,))

    def _is_one_array(self, value: Any) -> bool:
        return isinstance(self.places, int) and isinstance(value, tuple | list)

    def unflatten(self, x: Any) -> Any:
        """It works on tracers too. An array of NumPy's is cut up before JAX gets it."""
        leaves, first = [], 0
        for k, (shape, dtype) in enumerate(zip(self.shapes, self.dtypes)):
            size = math.prod(shape)
            leaf, first = x[..., first : first + size], first + size
            if dtype.kind == "c":
                leaf, first = leaf + 1j * x[..., first : first + size], first + size
            leaf = leaf.reshape(x.shape[:-1] + shape).astype(dtype)
            if isinstance(leaf, jax.Array):
                leaves.append(leaf)
            elif self.shardings is None:
                leaves.append(jax.device_put(leaf))
            else:  # one row of a batch cannot be spread as the batch is
                whole = x.ndim == 1 + self.batched
                leaves.append(jax.device_put(leaf, self.shardings[k] if whole else self.device()))
        return jax.tree.map(leaves.__getitem__, self.places)

    def restore(self, result: Result) -> Result:
        """Turns the points and the gradient of a result into trees."""
        for name in ("x", "grad" if "cost" in result else "jac"):
            if name in result:
                result[name] = self.unflatten(result[name])
        if "allvecs" in result:
            result.allvecs = [self.unflatten(x) for x in result.allvecs]
        return result

    def spread(self, prefix: Any, name: str, missing: float) -> Any:
        """A vector from a tree in which a number or None may stand for a whole branch. A real
        value for a complex leaf holds for both its parts."""
        values: list[Any] = []

        def repeat(value: Any, branch: Any) -> None:
            values.extend([missing if value is None else value] * len(jax.tree.leaves(branch)))

        module = jnp if is_traced(prefix) else np
        if self._is_one_array(prefix):
            prefix = module.asarray([missing if value is None else value for value in prefix])
        parts = []
        try:
            jax.tree.map(repeat, prefix, self.places, is_leaf=lambda value: value is None)
            for value, shape, dtype in zip(values, self.shapes, self.dtypes):
                flat = module.broadcast_to(value, shape).ravel()
                both = [flat.real, flat.imag] if np.iscomplexobj(flat) else [flat, flat]
                parts += both if dtype.kind == "c" else [flat]
        except ValueError as error:
            raise ValueError(f"{name} must have the structure and shapes of x0: {error}") from None
        flat = module.concatenate(parts)
        return flat if module is jnp else inputs.real_array(flat, name)

    def bounds(self, given: Any, takes_pairs: bool = True) -> Any:
        """From a pair of trees, or SciPy's Bounds; or SciPy's pairs, if x0 is one array."""
        if hasattr(given, "lb") and hasattr(given, "ub"):
            if max(np.ndim(given.lb), np.ndim(given.ub)) <= 1:
                return given
            given, takes_pairs = (given.lb, given.ub), False
        given = list(given) if isinstance(given, Iterator) else given
        has_sides = not isinstance(given, dict) and _length(given) == 2
        if (
            takes_pairs
            and isinstance(self.places, int)
            and not (has_sides and self._are_sides(given))
        ):
            if not is_traced(given):
                lower, upper = box(given, self.size)
                return None if lower is None else SimpleNamespace(lb=lower, ub=upper)
            given, has_sides = [list(side) for side in zip(*given)], True
        if not has_sides:
            raise ValueError("bounds must be a pair (lower, upper) of pytrees like x0")
        return SimpleNamespace(
            lb=self.spread(given[0], "the lower bounds", -np.inf),
            ub=self.spread(given[1], "the upper bounds", np.inf),
        )

    def _are_sides(self, given: Any) -> bool:
        """Rather than a pair for each variable. Only two of each can be read both ways. Where both
        readings fit, a list of tuples or one array is how SciPy's pairs are written."""
        if self.size != 2 or any(_length(part) != 2 for part in given):
            return True
        tuples = all(isinstance(part, tuple) for part in given)
        if not is_traced(given):
            (a, b), (c, d) = given
            as_sides, as_pairs = _fit((a, c), (b, d)), _fit((a, b), (c, d))
            if isinstance(given, list) and tuples and (a, c) == (b, d):
                return False
            if not (as_sides and as_pairs):
                return as_sides
        if isinstance(given, tuple) or (isinstance(given, list) and not tuples):
            raise ValueError(AMBIGUOUS)
        return False


def _length(part: Any) -> int:
    return len(part) if isinstance(part, tuple | list) or np.ndim(part) > 0 else 0


def _fit(*pairs: tuple[Any, Any]) -> bool:
    """Whether they are limits that admit more than one point."""
    gaps = [
        (np.inf if upper is None else float(upper)) - (-np.inf if lower is None else float(lower))
        for lower, upper in pairs
    ]
    return all(gap >= 0 for gap in gaps) and any(gaps)


def _inexact(dtype: Any, name: str) -> Any:
    """The type in which JAX will hold a leaf. Whole numbers become floats."""
    dtype = np.dtype(jax.dtypes.canonicalize_dtype(float if dtype.kind in "iub" else dtype))
    if dtype.char not in "fdFD":
        raise TypeError(f"{name} must hold numbers in single or double precision, not {dtype}")
    return dtype


class TreeBatchResult(BatchResult):
    """`x` and `jac` are trees, whose leaves have a row for each problem."""

    __module__ = "qnfast._pickled"

    def __init__(self, flat: BatchResult, layout: Layout) -> None:
        vars(self).update(vars(flat))
        self.x, self.jac = layout.unflatten(flat.x), layout.unflatten(flat.jac)
        self._flat, self._layout = flat, layout

    def __getitem__(self, index: Any) -> Any:
        part = self._flat[index]
        if isinstance(part, BatchResult):
            return TreeBatchResult(part, self._layout)
        return self._layout.restore(part)
