"""Fast quasi-Newton minimization, curve fitting and equation solving.

`minimize`, `root`, `least_squares` and `curve_fit` take the arguments of their SciPy namesakes.
With `_many`, each solves a batch, and `Solver` leaves the loop to the caller. What `__all__` lists
is public; all else is private.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from qnfast import (
    _pickled,  # noqa: F401
    line_searches,
    updates,
)
from qnfast._evaluate.native import NativeObjective
from qnfast._problems.revised import Revised
from qnfast._results.batch import BatchResult
from qnfast._results.reasons import Reason
from qnfast._results.result import Result
from qnfast._run.config import __version__, show_config
from qnfast._run.minimize import minimize

if TYPE_CHECKING:
    from qnfast import problems
    from qnfast._batches.covariance import covariance
    from qnfast._batches.curves import curve_fit_many
    from qnfast._batches.fits import least_squares_many
    from qnfast._batches.many import minimize_many
    from qnfast._batches.roots import root_many
    from qnfast._interop.entry_points import fmin_bfgs, fmin_l_bfgs_b, fmin_slsqp, fsolve
    from qnfast._interop.leastsq import leastsq
    from qnfast._interop.plugins import scipy_hessian, scipy_method
    from qnfast._results.plot import plot_convergence
    from qnfast._run.curve_fit import curve_fit
    from qnfast._run.gradient_check import check_gradient
    from qnfast._run.least_squares import least_squares
    from qnfast._run.root import root
    from qnfast._run.solver import Solver

# What `minimize` does not need is imported on first use.
_HOMES = {
    "Solver": "_run.solver",
    "check_gradient": "_run.gradient_check",
    "covariance": "_batches.covariance",
    "curve_fit": "_run.curve_fit",
    "curve_fit_many": "_batches.curves",
    "fmin_bfgs": "_interop.entry_points",
    "fmin_l_bfgs_b": "_interop.entry_points",
    "fmin_slsqp": "_interop.entry_points",
    "fsolve": "_interop.entry_points",
    "least_squares": "_run.least_squares",
    "least_squares_many": "_batches.fits",
    "leastsq": "_interop.leastsq",
    "minimize_many": "_batches.many",
    "plot_convergence": "_results.plot",
    "root": "_run.root",
    "root_many": "_batches.roots",
    "scipy_hessian": "_interop.plugins",
    "scipy_method": "_interop.plugins",
}

__all__ = [
    "BatchResult",
    "NativeObjective",
    "Reason",
    "Result",
    "Revised",
    "Solver",
    "__version__",
    "check_gradient",
    "covariance",
    "curve_fit",
    "curve_fit_many",
    "fmin_bfgs",
    "fmin_l_bfgs_b",
    "fmin_slsqp",
    "fsolve",
    "least_squares",
    "least_squares_many",
    "leastsq",
    "line_searches",
    "minimize",
    "minimize_many",
    "plot_convergence",
    "problems",
    "root",
    "root_many",
    "scipy_hessian",
    "scipy_method",
    "show_config",
    "updates",
]


minimize.__module__ = show_config.__module__ = __name__  # for pickles, as for the rest below

if not TYPE_CHECKING:  # which would take any misspelt name for one of these

    def __getattr__(name: str) -> Any:
        if name == "problems":
            return import_module("qnfast.problems")
        if name not in _HOMES:
            raise AttributeError(f"module 'qnfast' has no attribute {name!r}")
        value = globals()[name] = getattr(import_module(f"qnfast.{_HOMES[name]}"), name)
        value.__module__ = __name__
        return value


def __dir__() -> list[str]:
    return sorted({*__all__, *(name for name in globals() if name.startswith("_"))})
