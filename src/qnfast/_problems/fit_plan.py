"""Checks the arguments of a least-squares solve, and resolves them into a `FitPlan`."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from qnfast._base import inputs, machine
from qnfast._base.bounds import limits
from qnfast._base.inputs import Array
from qnfast._evaluate.evaluator import Pattern
from qnfast._models.jacobian.csr import pattern_of
from qnfast._problems.options import SCHEMES, FitOptions
from qnfast._solvers.least_squares.driver import LOSSES

NO_BOUNDS = (-np.inf, np.inf)
# Variables, and entries of J. Within both, the full form is faster, and has the secant term.
DENSE_UP_TO, DENSE_ENTRIES = 100, 10**6
# Variables, and variables for each residual. Beyond both, n x n matrices would be most of the work.
WIDE_FROM, WIDE_RATIO = 500, 4
# Shares of a loss's value at 0: its rounding, and a fall that even single precision cannot explain.
LOSS_ROUNDING, LOSS_FALL = 1e-15, 1e-6

Tables = dict[str, Any]  # what `FitDriver` takes


class FitPlan:
    absolute = False  # the covariance is not scaled by the residual
    reports_jacobian = False
    in_place = False  # a native or vectorized jac, which the evaluator writes into J
    # Once the residuals have been counted:
    m = 0
    sparse = False
    form = "dense"  # or "wide", "sparse" or "iterative"
    pattern: Pattern | None = None

    def __init__(self, n: int, jac: Any, options: FitOptions, losses: tuple[str, ...]) -> None:
        self.n, self.options = n, options
        self.x_scale = _sizes(options.x_scale, n)
        # Whether x_scale shapes the trust region too.
        self.scales_region = self.x_scale is not None and np.size(options.x_scale) > 1
        self.source = "separate" if callable(jac) else _scheme(jac)  # of the Jacobian
        self.tolerances = options.ftol, options.xtol, options.gtol
        self.max_nfev = options.max_nfev
        self.maxiter = 200 * (n + 10) if options.maxiter is None else options.maxiter
        loss, self.f_scale = options.loss, options.f_scale
        self.loss = loss if callable(loss) else inputs.choice(loss, "loss", losses)
        self.steps = inputs.step_lengths(options.diff_step, n, "diff_step")  # relative
        self.sparsity = options.jac_sparsity  # until `complete` has made a pattern of it
        options.jac_sparsity = None  # which may be large, and would go to a cluster's workers

    def complete(self, m: int, sparse: bool, covariance: bool = True) -> None:
        """`sparse` says how the user gives J, or its pattern. A result with no `covariance` needs
        no n x n matrix."""
        if m == 0:
            raise ValueError("fun returned no residuals")
        self.m, self.sparse, n = m, sparse, self.n
        if callable(self.loss):
            self.loss = Loss(self.loss, m)
        if self.sparsity is not None and self.source != "separate":
            matrix = inputs.constraint_matrix(self.sparsity, (m, n), "jac_sparsity", "residual")
            self.pattern, self.sparsity = Pattern(pattern_of(matrix)), None
        if sparse and (n > DENSE_UP_TO or m * n > DENSE_ENTRIES):
            self.form = "iterative" if self.options.tr_solver == "lsmr" else "sparse"
            return
        if not covariance and n > max(WIDE_FROM, WIDE_RATIO * m):
            self.form = "wide"
        needed = n * (3 * m + 4 * n if self.form == "dense" else 7 * m + 50)
        if needed > machine.ALWAYS_FITS:
            advice = "give least_squares a sparse jac, or jac_sparsity"
            machine.require_memory(needed, f"a full Jacobian of {m} x {n}", advice)

    @property
    def robust_scale(self) -> float | None:
        return None if self.loss in ("linear", "poisson") else self.f_scale

    @property
    def full(self) -> bool:
        """Whether J is held as an array."""
        return self.form in ("dense", "wide")


class Loss:
    """The user's, less its values at 0, since the driver takes its square root. Those may differ
    from point to point."""

    def __init__(self, function: Callable[[Array], Any], m: int) -> None:
        self.function = function
        with np.errstate(all="ignore"):
            self.at_zero = np.nan_to_num(self._checked(np.zeros(m))[0], posinf=0, neginf=0)

    def _checked(self, z: Array) -> Array:
        rho = np.array(inputs.real_array(self.function(z), "the value of loss"))
        if rho.shape != (3, len(z)):
            raise ValueError(f"loss must return the shape {(3, len(z))}, not {rho.shape}")
        return rho

    def __call__(self, z: Array) -> Array:
        """Where the subtraction cancels, Taylor's series has more digits."""
        rho, rounding = self._checked(z), LOSS_ROUNDING * np.abs(self.at_zero)
        with np.errstate(all="ignore"):
            rise, series = rho[0] - self.at_zero, z * (rho[1] - z * rho[2] / 2)
            rise = np.where(np.abs(series - rise) < rounding, series, rise)
        if np.any(falls := rise < -LOSS_FALL * (1 + np.abs(self.at_zero))):
            raise ValueError(f"loss must be least at 0, but is lower at {z[falls][0]}")
        rho[0] = np.maximum(rise, 0)
        return rho


def plan_fit(n: int, jac: Any, owner: Any = None, /, **keywords: Any) -> FitPlan:
    """For residuals. Poisson's loss, the last, needs the data apart from the model."""
    return FitPlan(n, jac, FitOptions(keywords, None, owner), LOSSES[:-1])


def _scheme(jac: Any) -> str:
    """Until a function has been recorded, it counts as one without derivatives."""
    if not isinstance(jac, str) and (jac is None or inputs.is_false(jac)):
        return "2-point"
    scheme = inputs.choice(jac, "jac", (*SCHEMES, "autodiff"))
    return "2-point" if scheme == "autodiff" else scheme


def _sizes(x_scale: Any, n: int) -> Array | None:
    """A plain 1 was SciPy's default for years, and says nothing of the variables."""
    if x_scale is None or (isinstance(x_scale, str) and inputs.choice(x_scale, "x_scale", ["jac"])):
        return None
    sizes = inputs.positive_vector(x_scale, n, "x_scale")
    return None if np.ndim(x_scale) == 0 and sizes[0] == 1 else sizes


def sides_of(bounds: Any) -> tuple[Any, Any]:
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        return bounds.lb, bounds.ub
    if not hasattr(bounds, "__len__") or len(bounds) != 2:
        raise ValueError(
            "bounds must be a pair (lower, upper), each a number or one for each variable"
        )
    lows, highs = bounds
    return lows, highs


def fit_bounds(bounds: Any, n: int) -> Tables:
    """From SciPy's pair (lower, upper), or its Bounds."""
    if bounds is NO_BOUNDS or bounds is None:
        return {}
    lower, upper = limits(*sides_of(bounds), n, "bounds", f"there are {n} variables")
    return {"lower": lower, "upper": upper}


def start_within(x0: Array, tables: Tables, name: str) -> Array:
    """A variable that equal bounds hold may start anywhere."""
    if "lower" not in tables:
        return x0
    lower, upper = tables["lower"], tables["upper"]
    x = np.minimum(np.maximum(x0, lower), upper)
    if np.count_nonzero(outside := (x != x0) & (lower < upper)):
        j = int(outside.argmax())
        raise ValueError(
            f"{name}[{j}] is {x0[j]}, which is outside its bounds, {lower[j]} to {upper[j]}"
        )
    return x
