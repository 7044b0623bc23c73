"""Variables that come as an image or a table. The solvers see them flattened, in C order."""

from __future__ import annotations

import math
from types import SimpleNamespace
from typing import Any

import numpy as np

from qnfast._base import inputs
from qnfast._base.inputs import Array
from qnfast._evaluate.native import NativeObjective

Shape = tuple[int, ...]


def flat_start(value: Any, name: str = "x0") -> tuple[Array, Shape | None]:
    """A point as a vector, and its shape if that is not a vector's or a single number's."""
    if inputs.is_finite_vector(value):
        return value, None
    value = inputs.finite_array(value, name)
    if value.ndim > 1 and value.size > 1:
        return value.ravel(), value.shape
    return inputs.start_point(value, name), None


def flat(value: Any, shape: Shape, name: str) -> Any:
    """Something for each variable, which broadcasts to their shape or is flat already."""
    array = value if np.ma.isMaskedArray(value) else inputs.any_array(value, name)
    if array.shape in ((), (math.prod(shape),)):
        return value
    try:  # by way of indices, since broadcasting drops a mask
        places = np.broadcast_to(np.arange(array.size).reshape(array.shape), shape)
    except ValueError:
        raise ValueError(f"{name}: shape {array.shape} does not fit that of x0, {shape}") from None
    return array.ravel()[places.ravel()]


def flat_bounds(bounds: Any, shape: Shape) -> Any:
    """Pairs are a flat list, or lie along a last axis."""
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        lower, upper = flat(bounds.lb, shape, "bounds"), flat(bounds.ub, shape, "bounds")
        return SimpleNamespace(lb=lower, ub=upper)
    if isinstance(bounds, np.ndarray) and bounds.shape == (*shape, 2):
        return bounds.reshape(-1, 2)
    return bounds


class Shaped:
    """A user's function of x in its shape, as one of the flat x. Unlike a closure, it pickles."""

    __module__ = "qnfast._pickled"

    def __init__(self, function: Any, shape: Shape) -> None:
        self.function, self.x_shape = function, shape

    def __call__(self, x: Array, *args: Any) -> Any:
        return self.function(x.reshape(self.x_shape), *args)


def shaped(function: Any, shape: Shape | None) -> Any:
    """What is no Python function stays as it is."""
    if shape is None or isinstance(function, NativeObjective) or not callable(function):
        return function
    return Shaped(function, shape)
