"""Line searches with their constants, to pass as ``line_search``.

Below, g is the gradient, s the step and f+ the new value. Every search shortens a step that
gives NaN or inf, and judges by the slope where the change in f is lost in rounding.
"""

from __future__ import annotations

import math

from qnfast._base.inputs import real_number
from qnfast._base.value import Value
from qnfast._globalize import searches

__all__ = [
    "Armijo",
    "Exact",
    "Fletcher",
    "Goldstein",
    "Imperfect",
    "LineSearch",
    "NoSearch",
    "Wolfe",
]


class LineSearch(Value):
    """The base of all searches, for use in annotations. It is not meant to be subclassed.

    Examples
    --------
    >>> import qnfast as qn
    >>> isinstance(qn.line_searches.Wolfe(), qn.line_searches.LineSearch)
    True
    """

    _MAXLS = 40
    _LETS_H_GROW = True  # growth under scaling="auto" would spoil quadratic termination
    _DESCENDS = True  # it accepts only a step that lowers f

    def _build(self, maxls: int) -> searches.Search:
        raise TypeError("LineSearch is only a base class; use a subclass, such as Wolfe()")

    def _require(self, condition: str, holds: bool) -> None:
        if not holds:
            raise ValueError(f"the line search needs {condition}, but got {self!r}")

    def _numbers(self, *names: str) -> None:
        for name in names:
            self._set(name, real_number(getattr(self, name), name, infinite=True))


class Wolfe(LineSearch):
    """The Wolfe conditions.

    Parameters
    ----------
    c1 : float
        Sufficient decrease: f+ - f <= c1 g's.
    c2 : float
        The slope must flatten to c2 times its first value.
    strong : bool
        Whether that also limits an upward slope.

    Examples
    --------
    >>> import qnfast as qn
    >>> wood = qn.problems.wood()
    >>> line_search = qn.line_searches.Wolfe(c2=0.5)
    >>> qn.minimize(wood.fun, wood.x0, jac=wood.grad, line_search=line_search).x.round(3)
    array([1., 1., 1., 1.])
    """

    c1: float = 1e-4
    c2: float = 0.9
    strong: bool = True

    def __post_init__(self) -> None:
        self._numbers("c1", "c2")
        self._set("strong", bool(self.strong))
        self._require("0 < c1 <= c2 < 1", 0 < self.c1 <= self.c2 < 1)

    def _build(self, maxls: int) -> searches.Search:
        return searches.Wolfe(maxls, self.c1, self.c2, self.strong)


class Fletcher(LineSearch):
    """Fletcher's search: the first step with sufficient decrease and s'y > 0.

    Parameters
    ----------
    c1 : float
        Sufficient decrease: f+ - f <= c1 g's.

    Examples
    --------
    >>> import qnfast as qn
    >>> wood = qn.problems.wood()
    >>> line_search = qn.line_searches.Fletcher()
    >>> qn.minimize(wood.fun, wood.x0, jac=wood.grad, line_search=line_search).x.round(3)
    array([1., 1., 1., 1.])
    """

    c1: float = 1e-4

    def __post_init__(self) -> None:
        self._numbers("c1")
        self._require("0 < c1 < 1", 0 < self.c1 < 1)

    def _build(self, maxls: int) -> searches.Search:
        return searches.Wolfe(maxls, self.c1, 1.0, False)


class Goldstein(LineSearch):
    """The Armijo-Goldstein conditions, c2 g's <= f+ - f <= c1 g's. Trials evaluate f only.

    Parameters
    ----------
    c1, c2 : float
        With 0 < c1 < 1/2 < c2 < 1.

    Examples
    --------
    >>> import qnfast as qn
    >>> wood = qn.problems.wood()
    >>> line_search = qn.line_searches.Goldstein(0.1, 0.8)
    >>> qn.minimize(wood.fun, wood.x0, jac=wood.grad, line_search=line_search).x.round(3)
    array([1., 1., 1., 1.])
    """

    c1: float = 0.01
    c2: float = 0.9

    def __post_init__(self) -> None:
        self._numbers("c1", "c2")
        self._require("0 < c1 < 1/2 < c2 < 1", 0 < self.c1 < 0.5 < self.c2 < 1)

    def _build(self, maxls: int) -> searches.Search:
        return searches.Goldstein(maxls, self.c1, self.c2)


class Armijo(LineSearch):
    """Backtracking from a unit step. Trials evaluate f only.

    Parameters
    ----------
    c1 : float
        Sufficient decrease: f+ - f <= c1 g's.

    Examples
    --------
    >>> import qnfast as qn
    >>> wood = qn.problems.wood()
    >>> line_search = qn.line_searches.Armijo()
    >>> qn.minimize(wood.fun, wood.x0, jac=wood.grad, line_search=line_search).x.round(3)
    array([1., 1., 1., 1.])
    """

    c1: float = 1e-4

    def __post_init__(self) -> None:
        self._numbers("c1")
        self._require("0 < c1 < 1/2", 0 < self.c1 < 0.5)

    def _build(self, maxls: int) -> searches.Search:
        return searches.Goldstein(maxls, self.c1, math.inf)


class Exact(LineSearch):
    """The nearest local minimum along the line.

    Parameters
    ----------
    tol : float
        The slope that counts as zero, as a fraction of its first value.

    Examples
    --------
    >>> import qnfast as qn
    >>> wood = qn.problems.wood()
    >>> line_search = qn.line_searches.Exact(1e-8)
    >>> qn.minimize(wood.fun, wood.x0, jac=wood.grad, line_search=line_search).x.round(3)
    array([1., 1., 1., 1.])
    """

    tol: float = 1e-12
    _MAXLS = 150
    _LETS_H_GROW = False

    def __post_init__(self) -> None:
        self._numbers("tol")
        self._require("0 <= tol < 1", 0 <= self.tol < 1)

    def _build(self, maxls: int) -> searches.Search:
        return searches.Slope(maxls, 0.0, math.inf, self.tol)


class Imperfect(LineSearch):
    """The first step at which the slope is m times its first value (Li, Chen and Deng).

    Parameters
    ----------
    m : float
        With abs(m) < 1.
    c : float
        A positive m is lowered to c max(abs(g)) where that is smaller.
    tol : float
        The error allowed in the slope, as a fraction of its first value.

    Examples
    --------
    >>> import qnfast as qn
    >>> wood = qn.problems.wood()
    >>> line_search = qn.line_searches.Imperfect(m=0.2)
    >>> qn.minimize(wood.fun, wood.x0, jac=wood.grad, line_search=line_search).x.round(3)
    array([1., 1., 1., 1.])
    """

    m: float = 0.1
    c: float = math.inf
    tol: float = 1e-6
    _MAXLS = 150
    _LETS_H_GROW = False

    def __post_init__(self) -> None:
        self._numbers("m", "c", "tol")
        self._require("abs(m) < 1 and c > 0", abs(self.m) < 1 and self.c > 0)
        self._require("0 <= tol < 1 - abs(m)", 0 <= self.tol < 1 - abs(self.m))

    def _build(self, maxls: int) -> searches.Search:
        return searches.Slope(maxls, self.m, self.c, self.tol)


class NoSearch(LineSearch):
    """A unit step, whether or not f falls. It is ``"none"`` by name.

    Examples
    --------
    >>> import qnfast as qn
    >>> search = qn.line_searches.NoSearch()
    >>> qn.minimize(lambda x: (x[0] - 3) ** 2, [1.0], method="sr1", line_search=search).x.round(6)
    array([3.])
    """

    _LETS_H_GROW = _DESCENDS = False

    def _build(self, maxls: int) -> searches.Search:
        return searches.Search(maxls)
