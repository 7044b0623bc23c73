"""Passes a call on to SciPy, if it names a method that SciPy has and qnfast lacks."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from importlib import import_module
from typing import Any

from qnfast._problems.options import is_autodiff


def only_scipy_has(solver: str, method: Any, ours: Collection[str]) -> bool:
    if not isinstance(method, str):
        return solver == "minimize" and callable(method) and not isinstance(method, type)
    if method.lower() in ours:
        return False
    from scipy.optimize import show_options

    try:
        show_options(solver, method, disp=False)
    except ValueError:
        return False
    return True


def call_scipy(solver: str, keywords: Mapping[str, Any], *arguments: Any) -> Any:
    """`arguments` are in SciPy's order. `keywords` are those that only qnfast takes."""
    method, jac = arguments[3:5]
    if keywords or is_autodiff(jac):
        name = next(iter(keywords), "jac='autodiff'")
        raise TypeError(
            f"method={method!r} is passed on to SciPy, which does not take {name}; "
            "leave method out, or give only SciPy's arguments and options"
        )
    # A program may have replaced the public name by ours, so that a library calls qnfast.
    return getattr(import_module(f"scipy.optimize._{solver}"), solver)(*arguments)
