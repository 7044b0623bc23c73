"""The description of a revised direction."""

from __future__ import annotations

from typing import Any

from qnfast._base.inputs import definite
from qnfast._base.value import Value


class Revised(Value):
    """The direction d = -(Hg + norm(QHg) Rg) of Pu, Gui and Tian, to pass as ``direction``.

    The added steepest descent gives convergence without convexity, and fades near a minimum.

    Parameters
    ----------
    q, r : float or array_like, optional
        Q and R, each a positive scalar, a positive diagonal or a symmetric positive definite
        matrix. By default Q is 0.1 over the length of x, and R is s'y / y'y of the first step,
        so that neither depends on the units of f or x.

    Examples
    --------
    >>> import qnfast as qn
    >>> wood = qn.problems.wood()
    >>> direction = qn.Revised()
    >>> qn.minimize(wood.fun, wood.x0, jac=wood.grad, direction=direction).x.round(3)
    array([1., 1., 1., 1.])
    """

    q: Any = None
    r: Any = None
    __module__ = "qnfast"

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if value is not None:
                self._set(name, definite(value, name))
