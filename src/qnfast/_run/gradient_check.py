"""`check_gradient`."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from qnfast._base import inputs
from qnfast._base.inputs import Array
from qnfast._evaluate.evaluator import PythonFunction, Query
from qnfast._evaluate.native import NativeObjective, objective_function
from qnfast._problems.shapes import flat_start, shaped
from qnfast._verify.diagnosis import tolerated_mismatch

EPS = float(np.finfo(float).eps)
RATIO = 8  # the ratio of one line's step to the last one's
FIRST_STEP, LAST_STEP = 1e-10, 0.1  # of |x|, or of 1e-3 at 0; and of max(|x|, 1)
# Relative errors. No longer line is tried once one is ACCURATE, or is far worse than a USABLE one.
ACCURATE, USABLE = 1e-7, 1e-2
MAX_DISAGREEMENT = 100 * ACCURATE  # relative, between a correct slope and a measured one
CONFIRMING = (
    10 * MAX_DISAGREEMENT
)  # the error of a line that is sharp enough to overrule a shorter one


@dataclass(frozen=True, repr=False)
class GradientCheck:
    """What `check_gradient` found. It is true when the gradient is right."""

    __module__ = "qnfast._pickled"

    ok: bool
    worst: int
    errors: Array
    analytic: Array
    numeric: Array

    def __bool__(self) -> bool:
        return self.ok

    def __repr__(self) -> str:
        i = self.worst
        return (
            f"The gradient {'agrees' if self.ok else 'disagrees'} with differences of f. The worst "
            f"is component {i}: {self.analytic[i]:.9g} against {self.numeric[i]:.9g}."
        )


def check_gradient(fun: Any, x: ArrayLike, args: Any = (), jac: Any = None) -> GradientCheck:
    """Compare a gradient with finite differences of its function.

    Parameters
    ----------
    fun : callable or NativeObjective
        The objective.
    x : array_like, shape (n,)
        Where to compare. At a minimum, a wrong factor would not show.
    args : tuple
        Further arguments of `fun` and `jac`.
    jac : callable, optional
        The gradient. Without it, `fun` must return ``(f, gradient)``.

    Returns
    -------
    check
        It is true if they agree, and prints its verdict. `ok` is that verdict, `analytic` and
        `numeric` are the two gradients, `errors` their relative disagreement beyond what
        differences can resolve, and `worst` the index of the largest.

    Examples
    --------
    >>> import qnfast as qn
    >>> check = qn.check_gradient(lambda x: x @ x, [1.0, 2.0], jac=lambda x: x * [2, 3])
    >>> check.ok, check.worst
    (False, 1)
    """
    point, shape = flat_start(x, "x")
    fun, args = shaped(objective_function(fun), shape), inputs.extra_arguments(args)
    if callable(jac) and not isinstance(fun, NativeObjective):
        jac = shaped(jac, shape)
    else:
        fun, jac = partial(inputs.part_of_pair, fun, 0), partial(inputs.part_of_pair, fun, 1)

    def f(x: Array) -> float:
        return inputs.returned_value(fun(x.copy(), *args), "fun")

    f0, gradient = f(point), jac(point.copy(), *args)
    analytic = inputs.returned_vector(gradient, len(point), "the gradient", shape).copy()
    if not np.isfinite(f0):
        raise ValueError(f"fun is {f0} at x, so its gradient cannot be checked there")
    lines = _measured_lines(f, point, f0, analytic)
    numeric = np.array([line.slope for line in lines])
    errors = np.array([line.disagreement(slope) for line, slope in zip(lines, analytic)])
    worst = int(errors.argmax())  # which is a NaN, if there is one
    return GradientCheck(bool(errors[worst] <= MAX_DISAGREEMENT), worst, errors, analytic, numeric)


class Line(NamedTuple):
    """What the table of differences shows along one variable."""

    step: float
    slope: float
    noise: float  # of f, with any truncation error
    error: float  # of the slope, relative to it

    def disagreement(self, slope: float) -> float:
        """Beyond what the line can resolve, relative to the larger slope."""
        doubt = tolerated_mismatch(0, self.noise) / self.step
        with np.errstate(invalid="ignore"):
            excess = np.maximum(np.abs(slope - self.slope) - doubt, 0)
            return float(excess / np.maximum(max(abs(slope), abs(self.slope)), 1e-300))


def _measured_lines(f: Callable[[Array], float], x: Array, f0: float, slopes: Array) -> list[Line]:
    """For each variable, the line on which its slope has the least error.

    A short line can be smooth only because a term of f is lost to rounding there. So one that
    contradicts its entry of `slopes` gives way to a longer one that confirms it.
    """
    query = Query(PythonFunction(1, len(x), "separate", f, None, ()), x)
    found = []
    for j in range(len(x)):
        lines = _lines(query, x, f0, j)
        best = next(lines)
        for line in lines:
            best = line if line.error <= best.error else best
            if best.error < ACCURATE or line.error > best.error < USABLE:
                break
        if best.disagreement(slopes[j]) > MAX_DISAGREEMENT:
            sharp = (line for line in lines if line.error < CONFIRMING)
            best = next(
                (line for line in sharp if line.disagreement(slopes[j]) <= MAX_DISAGREEMENT), best
            )
        found.append(best)
    return found


def _lines(query: Query, x: Array, f0: float, j: int) -> Iterator[Line]:
    """Steps grow from a tiny one, so that none goes further from x than it must. The first line
    stands in for none."""
    h, step = FIRST_STEP * (abs(x[j]) or 1e-3), np.zeros(len(x))
    yield Line(h, np.nan, 0.0, np.inf)
    while 0 < h < LAST_STEP * max(abs(x[j]), 1):
        step[j] = (x[j] + h) - x[j]
        if (read := query.line(x, f0, step)) is None:
            break
        noise = max(read["noise"], EPS * abs(f0), 0 if read["constant"] else read["quantum"] / 2)
        signal = abs(read["second"]) + abs(read["slope"])
        error = RATIO * noise / signal if signal else np.inf
        yield Line(step[j], read["slope"] / step[j], noise, error)
        h *= RATIO
