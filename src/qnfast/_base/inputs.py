"""Conversion of what users pass and return, with errors that name the argument and the cause."""

from __future__ import annotations

import inspect
import math
import numbers
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from qnfast._kernels import Array as Array
from qnfast._kernels.vectors import is_finite_vector as is_finite_vector


def real_array(value: Any, name: str) -> Array:
    """`value` as a C-contiguous float64 array, which may share its memory."""
    if (
        type(value) is np.ndarray
        and value.dtype == np.float64
        and value.flags.c_contiguous
        and value.flags.aligned  # `carray` would warn on a broadcast array
    ):
        return value
    if value is None:
        raise TypeError(f"{name} is None, but must hold real numbers")
    try:
        array = np.ma.filled(value, np.nan) if has_masked(value) else np.asarray(value)
        if array.dtype.kind == "O":
            if any(item is None or isinstance(item, str) for item in array.flat):
                raise TypeError("it holds None or text")
            array = array.astype(complex if any(map(np.iscomplexobj, array.flat)) else float)
    except (TypeError, ValueError, OverflowError) as error:
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(f"{name} must be an array of real numbers: {error}") from error
    if array.dtype.kind == "c":
        raise TypeError(
            f"{name} is complex, but must be real; treat real and imaginary parts separately"
        )
    if array.dtype.kind not in "fiub":
        raise TypeError(f"{name} must hold real numbers, not values of type {array.dtype}")
    return np.require(array, np.float64, ["C", "A", "E"])


def any_array(value: Any, name: str) -> Any:
    try:
        return np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} must be an array of real numbers: {error}") from error


def has_masked(value: Any) -> bool:
    """Unlike NumPy's test, it passes over other libraries' arrays that have a `_mask`."""
    return type(value).__module__.startswith("numpy.ma") and bool(np.ma.is_masked(value))


def finite_array(value: Any, name: str) -> Array:
    array = real_array(value, name)
    finite = np.isfinite(array)
    if np.count_nonzero(finite) < array.size:
        index = ", ".join(map(str, np.argwhere(~finite)[0])) if array.ndim else ""
        where = f"{name}[{index}]" if index else "it"
        raise ValueError(f"{name} must be finite, but {where} is {array[~finite].flat[0]}")
    return array


def start_point(value: Any, name: str = "x0") -> Array:
    if is_finite_vector(value):
        return value
    x = finite_array(value, name)
    if x.size == 0:
        raise ValueError(f"{name} is empty; it needs at least one variable")
    if x.ndim > 1 and x.size > 1:
        raise ValueError(f"{name} must be one-dimensional, but has shape {x.shape}")
    return x if x.ndim == 1 else x.reshape(1)


def positive_vector(value: Any, n: int, name: str) -> Array:
    """A positive scalar, or n of them, as a new vector."""
    array = finite_array(value, name)
    if array.shape not in ((), (1,), (n,)):
        raise ValueError(f"{name} must be a scalar or have shape ({n},), not {array.shape}")
    if not np.all(array > 0):
        raise ValueError(f"{name} must be positive, but holds {array.min()}")
    return np.full(n, array)


def is_sparse(value: Any) -> bool:
    """Without importing scipy.sparse, which a sparse matrix will have brought along."""
    return hasattr(value, "tocsr")


def sparse_matrix(value: Any, name: str) -> Any:
    """A copy, as CSR in canonical form. SciPy's conversions trust the indices, so those are
    checked in the format that they come in."""
    from scipy import sparse

    try:
        matrix = value.copy()
        if not hasattr(matrix, "indptr"):
            matrix = matrix.tocsr()
        matrix.check_format()
        if np.any(np.diff(matrix.indptr) < 0):  # which that overlooks in a matrix with no entries
            raise ValueError("indptr must be a non-decreasing sequence")
    except ValueError as error:
        raise ValueError(f"{name} is not a valid sparse matrix: {error}") from None
    matrix = sparse.csr_array(matrix.reshape(1, -1) if len(matrix.shape) == 1 else matrix)
    matrix.data = real_array(matrix.data, name)
    matrix.sum_duplicates()
    return matrix


def square_matrix(value: Any, n: int, name: str) -> Any:
    """A copy of an n x n matrix, as an array or as CSR."""
    if is_sparse(value):
        matrix = sparse_matrix(value, name)
    else:
        matrix = np.array(real_array(value, name), ndmin=2)
    if matrix.shape != (n, n):
        raise ValueError(f"{name} has shape {matrix.shape}, but x0 has {n} variables")
    return matrix


def constraint_matrix(
    value: Any, shape: tuple[int, int], name: str, row: str = "constraint"
) -> Any:
    """A copy, as an array or as CSR. One row or one column may come as a vector."""
    if is_sparse(value):
        matrix = sparse_matrix(value, name)
    else:
        matrix = np.array(real_array(value, name))
        if matrix.size == shape[0] * shape[1] and (1 in shape or not matrix.size):
            matrix = matrix.reshape(shape)
    if matrix.shape != shape:
        raise ValueError(
            f"{name} has shape {matrix.shape}, but needs {shape}: a row for each {row} and "
            "a column for each variable"
        )
    return matrix


def finite_matrix(matrix: Any, name: str) -> Any:
    if not np.isfinite(matrix.data if is_sparse(matrix) else matrix).all():
        raise ValueError(f"{name} must be finite")
    return matrix


def is_operator(value: Any) -> bool:
    return hasattr(value, "rmatvec")


def fit_jacobian(value: Any, shape: tuple[int, int], full: bool = False) -> Any:
    """As `constraint_matrix`, or a LinearOperator. If `full`, always an array."""
    if not is_operator(value):
        value = constraint_matrix(value, shape, "the value of jac", "residual")
    elif value.shape != shape:  # an array of that shape gets the error
        value = fit_jacobian(np.broadcast_to(0.0, value.shape), shape)
    return value @ np.eye(shape[1]) if full and type(value) is not np.ndarray else value


def _scalar(value: Any) -> Any:
    """Of an array with one entry, or a tensor without axes."""
    is_one = value.size == 1 if isinstance(value, np.ndarray) else getattr(value, "ndim", 1) == 0
    return value.item() if is_one and hasattr(value, "item") else value


def extra_arguments(args: Any) -> tuple[Any, ...]:
    return args if isinstance(args, tuple) else (args,)


def returned_value(value: Any, source: str) -> float:
    if isinstance(value, tuple) and len(value) == 2:
        raise ValueError(f"{source} must return a scalar; pass jac=True if it returns (f, g)")
    array = real_array(value, f"the value of {source}")
    if array.size != 1:
        raise ValueError(f"the value of {source} must be a scalar, but has shape {array.shape}")
    return float(array.item())


def returned_pair(value: Any) -> tuple[Any, Any]:
    try:
        f, g = value
    except (TypeError, ValueError):
        raise TypeError(
            f"fun must return a pair (f, gradient), not {type(value).__name__}, unless jac is a "
            "callable that gives the gradient"
        ) from None
    return f, g


def part_of_pair(fun: Any, index: int, *args: Any) -> Any:
    return returned_pair(fun(*args))[index]


def returned_vector(value: Any, n: int, source: str, shape: tuple[int, ...] | None = None) -> Array:
    array = real_array(value, source)
    if shape is not None and array.shape not in (shape, (n,)):
        raise ValueError(f"{source} has shape {array.shape}, but x has shape {shape}")
    if array.size != n:
        raise ValueError(
            f"{source} has the wrong length: its shape is {array.shape}, but x has {n} variables"
        )
    return array.reshape(n)


def returned_stack(value: Any, shape: tuple[int, ...], source: str) -> Array:
    """A vectorized function's residuals or Jacobians. That of one variable needs no last axis."""
    array = real_array(value, f"the value of {source}")
    if array.shape != shape and (*array.shape, 1) != shape:
        raise ValueError(
            f"a vectorized {source} given {shape[0]} rows must return the shape {shape}, not "
            f"{array.shape}"
        )
    return array.reshape(shape)


def imaginary_part(value: Any, source: str) -> Any:
    if not np.iscomplexobj(value):
        raise TypeError(f'jac="cs" needs {source} to return a complex value for complex x')
    return np.imag(value)


def real_number(value: Any, name: str, infinite: bool = False) -> float:
    if type(value) is not float:
        value = _scalar(value)
        if isinstance(value, bool) or not isinstance(value, numbers.Real):
            raise TypeError(f"{name} must be a real number, not {value!r}")
    if math.isnan(value) or (math.isinf(value) and not infinite):
        raise ValueError(f"{name} must be {'a number' if infinite else 'finite'}, not {value}")
    return float(value)


def tolerance(value: Any, name: str) -> float:
    if type(value) is float and value >= 0:
        return value
    number = real_number(value, name, infinite=True)
    if number < 0:
        raise ValueError(f"{name} must not be negative, but is {number}")
    return number


UNLIMITED = 2**62


def count(value: Any, name: str, least: int = 1) -> int:
    """A whole number. Like SciPy, this takes 1e4 and inf."""
    if type(value) is not int:
        value = min(real_number(value, name, infinite=True), UNLIMITED)
    if value < least or value != int(value):
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value}")
    return min(int(value), UNLIMITED)


def limit(value: Any, name: str, least: int = 1) -> int:
    """A count that is not to be exceeded, so any fraction is dropped."""
    if type(value) is not int:
        value = math.floor(max(min(real_number(value, name, infinite=True), UNLIMITED), -1))
    return count(value, name, least)


def choice(value: Any, name: str, choices: Collection[str]) -> str:
    if isinstance(value, str) and value.lower() in choices:
        return value.lower()
    kind = ValueError if isinstance(value, str) else TypeError
    advice = "; leave method out for the default" if name == "method" else ""
    raise kind(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}{advice}")


def is_false(value: Any) -> bool:
    return isinstance(value, numbers.Real | np.bool_) and not value


def function(value: Any, name: str) -> Any:
    if not callable(value):
        raise TypeError(f"{name} must be callable, not {type(value).__name__}")
    return value


def signature(function: Any) -> inspect.Signature | None:
    try:
        return inspect.signature(function)
    except (TypeError, ValueError):  # some builtins have no signature
        return None


def mapping(value: Any, name: str) -> Any:
    if not isinstance(value, Mapping):
        raise TypeError(f"{name} must be a dict, not {type(value).__name__}")
    return value


def definite(value: Any, name: str, strict: bool = True) -> Array:
    """A copy of a positive scalar or diagonal, or of a symmetric positive definite matrix.

    Rounding errors are forgiven. Unless `strict`, a matrix need only be symmetric.
    """
    array = finite_array(value, name)
    if array.ndim > 2 or array.size == 0 or (array.ndim == 2 and len(array) != len(array.T)):
        raise ValueError(f"{name} must be a scalar, a diagonal or square, not {array.shape}")
    if array.ndim < 2:
        if not np.all(array > 0):
            raise ValueError(f"{name} must be positive definite, but holds {array.min()}")
        return array.copy()
    if np.abs(array - array.T).max() > 1e-6 * np.abs(array).max():
        raise ValueError(f"{name} must be symmetric")
    array = 0.5 * array + 0.5 * array.T
    if strict:
        try:
            np.linalg.cholesky(array + np.diag(1e-12 * array.diagonal()))
        except np.linalg.LinAlgError:
            raise ValueError(f"{name} must be positive definite") from None
    return array


def check_size(array: Any, n: int, name: str) -> None:
    """For a scalar, a diagonal or a square matrix."""
    if any(length != n for length in np.shape(array)):
        raise ValueError(f"{name} has shape {np.shape(array)}, but x0 has {n} variables")


def step_lengths(step: Any, n: int, name: str) -> Array | None:
    """Of differences. The sign is dropped: the bounds and the domain choose the side."""
    return None if step is None else positive_vector(abs(finite_array(step, name)), n, name)
