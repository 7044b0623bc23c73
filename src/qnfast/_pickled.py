"""The names under which private objects are pickled. They never move, though the code may.

A public class or function is pickled under its public name. A private one that users can
store sets ``__module__ = "qnfast._pickled"`` and has a line in HOMES. What its pickle holds, such
as the names of its attributes, is a stored format too.
"""

from __future__ import annotations

import importlib
import sys
from typing import Any

HOMES = {
    "CurveFit": "_results.curve",
    "Dense": "_results.operators",
    "GradientCheck": "_run.gradient_check",
    "Layout": "_interop.jax.trees",
    "LowRank": "_results.operators",
    "Pairs": "_results.operators",
    "Preconditioner": "_problems.preconditioner",
    "Reason": "_results.reasons",
    "Revised": "_problems.revised",
    "ScipyMethod": "_interop.plugins",
    "Shaped": "_problems.shapes",
    "Strategy": "_interop.hessian_strategy",
    "TooLargeError": "_base.machine",
    "TracedResult": "_interop.jax.traced",
    "TreeBatchResult": "_interop.jax.trees",
    "_compile_cfunc": "_evaluate.native",
    "_import_cfunc": "_evaluate.native",
    "_minimize_for_scipy": "_interop.plugins",
    "decode_run": "_checkpoint",
}

# The modules that older pickles name. This one answers for them all.
FORMER_MODULES = (
    "_calls.config",
    "_calls.covariance",
    "_calls.gradient_check",
    "_calls.minimize",
    "_calls.root",
    "_derivatives",
    "_hessian_strategy",
    "_machine",
    "_native",
    "_operators",
    "_reasons",
    "_revised",
    "_scipy",
)
MOVED_FUNCTIONS = ("check_gradient", "covariance", "minimize", "root", "show_config")
FORMER_BATCHES = ("ConstrainedBatchResult", "FitBatchResult", "RootBatchResult")
sys.modules.update({f"qnfast.{name}": sys.modules[__name__] for name in FORMER_MODULES})


def __getattr__(name: str) -> Any:
    if name in MOVED_FUNCTIONS:
        return getattr(sys.modules["qnfast"], name)
    if name in FORMER_BATCHES:
        return sys.modules["qnfast"].BatchResult
    if name not in HOMES:
        raise AttributeError(f"qnfast pickles nothing called {name!r}; is it from a newer qnfast?")
    return getattr(importlib.import_module(f"qnfast.{HOMES[name]}"), name)
