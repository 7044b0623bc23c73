"""From the arguments of a minimization to its problem."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from qnfast._base.inputs import Array
from qnfast._problems.minimization import Minimization, gradient_source
from qnfast._problems.options import SCHEMES, Options
from qnfast._problems.presets import names_constrained
from qnfast._problems.resolve import make_plan
from qnfast._problems.shapes import Shape, flat, flat_bounds, shaped


def minimization(
    fun: Any,
    x0: Array,
    args: tuple[Any, ...],
    method: Any,
    jac: Any,
    bounds: Any,
    constraints: Any,
    tol: Any,
    options: Options,
    vectorized: bool = False,
    shape: Shape | None = None,
) -> Minimization:
    """x0 is flat, and `shape` is what the user's functions and arrays have in its place."""
    source = gradient_source(fun, jac, args, options, vectorized)
    if shape is not None:
        fun, jac, bounds = shaped(fun, shape), shaped(jac, shape), flat_bounds(bounds, shape)
        _flatten(options, shape)
    if type(constraints) is tuple:
        is_empty = not constraints
    else:
        constraints = list(constraints) if isinstance(constraints, Iterator) else constraints
        is_sized = hasattr(constraints, "__len__") and not isinstance(constraints, str)
        is_empty = constraints is None or (is_sized and len(constraints) == 0)
    if not is_empty or names_constrained(method):
        from qnfast._problems.constrained import ConstrainedMinimization, plan_constrained

        whole = plan_constrained(x0, method, bounds, constraints, source, tol, options, shape)
        problem: Minimization = ConstrainedMinimization(fun, jac, args, source, whole, options)
    else:
        plan = make_plan(len(x0), method, bounds, tol, options)
        plan.shape = shape
        problem = Minimization(fun, jac, args, source, plan, options)
    if source in SCHEMES:
        problem.steps = options.difference_steps(len(x0))
    return problem


def _flatten(options: Options, shape: Shape) -> None:
    for name in filter(options.given, ("x_scale", "max_step", "eps", "finite_diff_rel_step")):
        setattr(options, name, flat(getattr(options, name), shape, name))
    if getattr(options.hess_inv0, "shape", None) == shape:  # a diagonal
        options.hess_inv0 = flat(options.hess_inv0, shape, "hess_inv0")
    if options.given("preconditioner") and not hasattr(options.preconditioner, "shape"):
        options.preconditioner = shaped(options.preconditioner, shape)
