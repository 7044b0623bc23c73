"""`check_gradient`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qnfast._base.inputs import Array
from qnfast._problems.shapes import flat_start
from qnfast._run.derivatives import WRONG_SHARE, functions_of, measured_lines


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
    f, gradient = functions_of(fun, args, jac if callable(jac) else True, len(point), shape)
    f0, analytic = f(point), gradient(point)
    if not np.isfinite(f0):
        raise ValueError(f"fun is {f0} at x, so its gradient cannot be checked there")
    lines = measured_lines(f, point, f0, analytic)
    numeric = np.array([line.slope for line in lines])
    errors = np.array([line.disagreement(slope) for line, slope in zip(lines, analytic)])
    worst = int(errors.argmax())  # which is a NaN, if there is one
    return GradientCheck(bool(errors[worst] <= WRONG_SHARE), worst, errors, analytic, numeric)
