"""Compiled ("native") user functions: finding their address, and checking their C signature."""

from __future__ import annotations

import ctypes
import re
import sys
from collections.abc import Callable
from importlib import import_module
from types import FunctionType, MethodType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qnfast._base import inputs
from qnfast._evaluate.evaluator import NativeFunction, capsule_contents

SIGNATURE = "double (int n, const double *x, double *grad, void *user_data)"
RESIDUAL_SIGNATURE = "int (int n, const double *x, double *out, void *user_data)"
FIT_SIGNATURE = "int (int n, int m, const double *x, double *out, void *user_data)"
_SIGNATURES = {
    "double(int,double*,double*,void*)": SIGNATURE,
    "int(int,double*,double*,void*)": RESIDUAL_SIGNATURE,
    "int(int,int,double*,double*,void*)": FIT_SIGNATURE,
}
_CTYPES_NAMES: dict[Any, str] = {
    ctypes.c_double: "double",
    ctypes.c_int: "int",
    ctypes.c_void_p: "void *",
    ctypes.POINTER(ctypes.c_double): "double *",
}


class NativeObjective:
    """Compiled code as an objective. The solve runs without the GIL, unless it is a `PyDLL`'s.

    The C signature is ``double f(int n, const double *x, double *grad, void *user_data)``.
    The function returns f, and writes the gradient unless `grad` is NULL. For `root` it is
    ``int g(int n, const double *x, double *out, void *user_data)``, which writes the residual and
    returns 0, or returns anything else where it is undefined. For `least_squares` it is
    ``int r(int n, int m, const double *x, double *out, void *user_data)``, which writes m of them.
    A residual's `jac` has the same signature, and writes the Jacobian to `out`, row by row.

    Parameters
    ----------
    function
        A numba ``cfunc``, a ctypes or cffi function pointer, a `scipy.LowLevelCallable`, or a
        capsule such as those in a Cython module's ``__pyx_capi__``.
    user_data : optional
        A C-contiguous array, a ctypes or cffi object, a capsule or an address. It is passed
        as a pointer, not copied, and is kept alive.

    Examples
    --------
    >>> import qnfast as qn
    >>> import numba
    >>> import numpy as np
    >>> @numba.cfunc("float64(intc, CPointer(float64), CPointer(float64), voidptr)")
    ... def distance(n, x, grad, data):
    ...     centre = numba.carray(data, 1, np.float64)[0]
    ...     grad[0] = 2 * (x[0] - centre)
    ...     return (x[0] - centre) ** 2
    >>> qn.minimize(qn.NativeObjective(distance, np.array([3.0])), [0.0]).x.round(6)
    array([3.])
    """

    __module__ = "qnfast"

    def __init__(self, function: Any, user_data: Any = None) -> None:
        self._function, self._user_data = function, user_data
        self._recipe: tuple[Any, ...] | None = None
        address, signature, context = _inspect(function)
        canonical = _canonical(signature)
        if canonical not in _SIGNATURES:
            raise TypeError(
                f"a native objective must have the signature {SIGNATURE}, for root "
                f"{RESIDUAL_SIGNATURE}, or for least_squares {FIT_SIGNATURE}, not {signature}"
            )
        self._signature, self._is_residual = _SIGNATURES[canonical], canonical.startswith("int")
        if not address:
            raise ValueError("the native objective is a NULL pointer")
        self._address, self._needs_gil = address, _needs_gil(function)
        self._data = context if user_data is None else _pointer(user_data)

    @classmethod
    def from_factory(cls, factory: Callable[..., Any], *args: Any) -> NativeObjective:
        """Make a native objective that can be pickled, and so sent to other processes.

        Parameters
        ----------
        factory : callable
            Returns the function or a `NativeObjective`. Each process calls it anew.
        *args
            Its arguments.

        Returns
        -------
        NativeObjective
        """
        made = factory(*args)
        objective = cls(made._function, made._user_data) if isinstance(made, cls) else cls(made)
        objective._recipe = (factory, *args)
        return objective

    def __call__(self, x: ArrayLike, m: int | None = None) -> Any:
        """Return f and its gradient at `x`; or the residual, which is NaN where undefined. That of
        a fit needs `m`, its length."""
        point = inputs.start_point(x, "x").copy()
        native = self._compiled(len(point), "together", m)
        return native.values_at(point) if self._is_residual else native.value_and_gradient(point)

    def _compiled(
        self, n: int, source: str, m: int | None = None, jac: Any = None
    ) -> NativeFunction:
        if self._signature != FIT_SIGNATURE:
            m = 0
        elif m is None or (m := inputs.count(m, "m")) >= 2**31:
            raise ValueError("native residuals need m, their number, which must fit a C int")
        function = NativeFunction(
            n, source, self._is_residual, self._address, self._data, self, m, self._needs_gil
        )
        if isinstance(jac, NativeObjective):
            function.use_jacobian(jac._compiled(n, source, m))
        return function

    def __reduce__(self) -> tuple[Any, ...]:
        if self._recipe is not None:
            return NativeObjective.from_factory, self._recipe
        function, data = self._function, self._user_data
        if _library_of(function) != "numba" or not isinstance(data, np.ndarray | None):
            raise TypeError(
                "a native objective is an address, which means nothing in another process; "
                "make it with NativeObjective.from_factory so that each process can rebuild it"
            )
        # `source` is the Python function that numba compiled. Pickle cannot find it by name,
        # because the decorator has bound that name to the compiled cfunc.
        source = function.__wrapped__
        module = sys.modules.get(source.__module__)
        if getattr(module, source.__name__, None) is function and source.__module__ != "__main__":
            return _import_cfunc, (source.__module__, source.__name__, data)
        from numba.core.serialize import dumps

        compiler = function._compiler
        options = compiler.targetoptions | {"locals": compiler.locals}
        return _compile_cfunc, (dumps((source, function._sig, options)), data)


def _import_cfunc(module: str, name: str, data: Any) -> NativeObjective:
    return NativeObjective(getattr(import_module(module), name), data)


def _compile_cfunc(pickled: bytes, data: Any) -> NativeObjective:
    import pickle

    import numba

    # `more` holds the compiler's options. It is empty if the pickle was written without them.
    source, signature, *more = pickle.loads(pickled)
    return NativeObjective(numba.cfunc(signature, **dict(*more))(source), data)


_import_cfunc.__module__ = _compile_cfunc.__module__ = "qnfast._pickled"


def _library_of(value: Any) -> str | None:
    """Returns the name of the library that made this compiled function or pointer. For any other
    value, returns None. No library is imported to find out."""
    kind = type(value)
    if kind is MethodType or kind is str:  # quick exit for common Python values
        return None
    if isinstance(value, ctypes._CFuncPtr):  # type: ignore[attr-defined]
        return "ctypes"
    if kind.__name__ == "CFunc" and hasattr(value, "ctypes"):
        return "numba"
    if kind.__module__ == "_cffi_backend":
        return "cffi"
    if kind.__name__ == "PyCapsule":
        return "capsule"
    return "scipy" if isinstance(value, tuple) and hasattr(value, "signature") else None


def _cffi_address(value: Any) -> int:
    ffi = sys.modules["_cffi_backend"].FFI()
    return int(ffi.cast("uintptr_t", value))


def _canonical(signature: str) -> str:
    """The C signature without qualifiers, spaces or the names of arguments."""
    bare = re.sub(r"\b(const|restrict)\b", "", signature)
    return re.sub(r"\s", "", re.sub(r"(\*|\bint\s)\s*\w+\s*(?=[,)])", r"\1", bare))


def _needs_gil(function: Any) -> bool:
    """Whether to hold the GIL while calling `function`. A function from a `ctypes.PyDLL` requires
    the GIL. A ctypes callback into Python would acquire it at every call anyway."""
    if _library_of(function) == "scipy":
        return _needs_gil(function.function)
    if _library_of(function) != "ctypes":
        return False
    kept = (function._objects or {}).values()
    return bool(function._flags_ & ctypes.PyDLL._func_flags_ & ~ctypes.CDLL._func_flags_) or any(
        type(item).__name__ == "CThunkObject" for item in kept
    )


def _inspect(function: Any) -> tuple[int, str, int]:
    """Returns the function's address, its C signature, and the address of its user data (or 0)."""
    library = _library_of(function)
    if library == "scipy":
        address, _, context = _inspect(function.function)
        data = function.user_data
        return address, function.signature, context if data is None else _pointer(data)
    if library == "capsule":
        return capsule_contents(function)
    if library == "numba":
        return _inspect(function.ctypes)
    if library == "ctypes":
        result, *arguments = (
            _CTYPES_NAMES.get(kind, getattr(kind, "__name__", "void"))
            for kind in (function.restype, *(function.argtypes or ()))
        )
        return _pointer(function), f"{result} ({', '.join(arguments)})", 0
    if library == "cffi":
        name = sys.modules["_cffi_backend"].FFI().typeof(function).cname
        return _cffi_address(function), name.replace("(*)", " ", 1), 0
    raise TypeError(
        "function must be a numba cfunc, a ctypes or cffi function pointer, a LowLevelCallable or "
        f"a capsule, with the signature {SIGNATURE}; got {type(function).__name__}"
    )


def _pointer(data: Any) -> int:
    if isinstance(data, np.ndarray):
        if not data.flags.c_contiguous or data.dtype.hasobject:
            raise ValueError("user_data must be a C-contiguous array of plain numbers")
        return int(data.ctypes.data)
    if isinstance(data, int) and not isinstance(data, bool) and 0 <= data < 2**64:
        return data
    if _library_of(data) == "cffi":
        return _cffi_address(data)
    if _library_of(data) == "capsule":
        return capsule_contents(data)[0]
    if not (hasattr(data, "_b_base_") or type(data).__name__ == "CArgObject"):
        raise TypeError(
            "user_data must be a NumPy array, a ctypes or cffi object, a capsule or an address, "
            f"not {type(data).__name__}"
        )
    # For a ctypes pointer, array or function, use the address that it refers to. For any other
    # ctypes object, use the address of the object itself.
    try:
        return ctypes.cast(data, ctypes.c_void_p).value or 0
    except ctypes.ArgumentError:
        return ctypes.addressof(data)


def objective_function(fun: Any) -> Any:
    """Checks the objective `fun`, and returns it. Compiled code is wrapped in a NativeObjective."""
    if type(fun) is FunctionType:
        return fun
    fun = NativeObjective(fun) if _library_of(fun) else fun
    if isinstance(fun, NativeObjective) and fun._is_residual:
        raise TypeError(f"fun returns an int, but an objective must have the signature {SIGNATURE}")
    return inputs.function(fun, "fun")


def residual_function(fun: Any, signature: str = RESIDUAL_SIGNATURE, name: str = "fun") -> Any:
    """Checks the residual function `fun`, and returns it. Compiled code is wrapped in a
    NativeObjective, and must have the C `signature`. But if a compiled callable has the wrong
    number of arguments for that, it is treated as a Python function."""
    if type(fun) is FunctionType:
        return fun
    commas = (3, signature.count(","))
    if _library_of(fun) and not (callable(fun) and _inspect(fun)[1].count(",") not in commas):
        fun = NativeObjective(fun)
    if isinstance(fun, NativeObjective) and fun._signature != signature:
        found = f"has the signature {fun._signature}" if fun._is_residual else "returns a double"
        raise TypeError(f"{name} {found}, but a residual must have the signature {signature}")
    return inputs.function(fun, name)


def jacobian_function(jac: Any, signature: str = RESIDUAL_SIGNATURE) -> Any:
    """If `jac` is a function, checks it, and wraps compiled code in a NativeObjective. Any other
    `jac`, such as a string, is returned unchanged."""
    return residual_function(jac, signature, "jac") if callable(jac) or _library_of(jac) else jac


def are_native(fun: Any, jac: Any, args: tuple[Any, ...], source: str) -> bool:
    """Whether `fun` and `jac` are both compiled. Raises ValueError if one is compiled and the other
    is a Python function. Also raises ValueError if a compiled `fun` is combined with `args`,
    jac=True or jac="cs"."""
    native = isinstance(fun, NativeObjective)
    if native and (args or source in ("together", "cs")):
        raise ValueError(
            'a native residual takes neither args nor jac=True or "cs"; give it user_data, and a '
            "native function as jac"
        )
    if callable(jac) and isinstance(jac, NativeObjective) != native:
        raise ValueError("fun and jac must both be native, or both be Python functions")
    return native and callable(jac)
