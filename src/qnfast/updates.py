"""Quasi-Newton updates, to pass as ``method``.

With s the step, y the change in gradient, H the inverse Hessian approximation and u = Hy, the
symmetric updates are members of one family, and differ in their rule for phi::

    H+ = H + ss'/s'y - uu'/y'u + phi (y'u) vv',      v = s/s'y - u/y'u

The parameter of a one-parameter family may be a callable. It is given a `Step` at each
iteration and returns the value to use. In a run, a value that would make H singular or
indefinite is replaced by BFGS for that step, and counted in ``result.nsafeguard``.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from qnfast._base import inputs
from qnfast._base.inputs import Array
from qnfast._base.value import Value
from qnfast._models.hessian.formulas import AdachiFormula, Formula, HuangFormula, Member, Weighted
from qnfast._models.hessian.single_update import apply_formula

__all__ = [
    "BFGS",
    "DFP",
    "SR1",
    "SSBFGS",
    "Adachi",
    "Broyden",
    "ConvexClass",
    "Fletcher",
    "FletcherSwitch",
    "Goldfarb",
    "Greenstadt",
    "Huang",
    "Pearson",
    "SSBroyden",
    "Shanno",
    "Step",
    "Update",
]


class Step(NamedTuple):
    """What a callable parameter is told about the step.

    Attributes
    ----------
    nit : int
        Iterations completed before this one.
    sy, yHy, sBs : float
        s'y, y'Hy and s'inv(H)s. In the inverse and compact forms `sBs` is NaN when the step
        did not follow -Hg.

    Examples
    --------
    >>> import qnfast as qn
    >>> wood = qn.problems.wood()
    >>> method = qn.updates.Fletcher(lambda step: 1 if step.sy >= step.yHy else 0.5)
    >>> qn.minimize(wood.fun, wood.x0, jac=wood.grad, method=method).x.round(3)
    array([1., 1., 1., 1.])
    """

    nit: int
    sy: float
    yHy: float
    sBs: float


_Parameter = float | Callable[[Step], float]


class Update(Value):
    """The base of all updates, for use in annotations. It is not meant to be subclassed.

    Examples
    --------
    >>> import qnfast as qn
    >>> isinstance(qn.updates.BFGS(), qn.updates.Update)
    True
    """

    def _formula(self) -> Formula:
        raise TypeError("Update is only a base class; use one of its subclasses, such as BFGS()")

    def apply(self, H: ArrayLike, s: ArrayLike, y: ArrayLike) -> Array:
        """Apply the formula once, with no scaling and no safeguard.

        Parameters
        ----------
        H : array_like, shape (n, n)
            The inverse Hessian approximation. It is not changed.
        s, y : array_like, shape (n,)
            The step and the change in gradient.

        Returns
        -------
        ndarray, shape (n, n)
            The updated matrix.
        """
        return apply_formula(self._formula(), repr(self), H, s, y)


class BFGS(Update):
    """The BFGS update, phi = 1. Taylor calls it the complementary DFP update.

    Examples
    --------
    >>> import qnfast as qn
    >>> qn.updates.BFGS().apply([[1, 0], [0, 1]], s=[1, 0], y=[3, 1]).round(3)
    array([[ 0.444, -0.333],
           [-0.333,  1.   ]])
    """

    def _formula(self) -> Formula:
        return Member("fletcher", 1.0, affine=True, grows=True)


class DFP(Update):
    """The Davidon-Fletcher-Powell update, phi = 0.

    Examples
    --------
    >>> import qnfast as qn
    >>> qn.updates.DFP().apply([[1, 0], [0, 1]], s=[1, 0], y=[3, 1]).round(3)
    array([[ 0.433, -0.3  ],
           [-0.3  ,  0.9  ]])
    """

    def _formula(self) -> Formula:
        return Member("fletcher", 0.0, grows=True)


class SR1(Update):
    """The symmetric rank-one update, phi = s'y / (s'y - y'u).

    With a line search, BFGS takes over for any step where SR1 would lose definiteness. With
    ``line_search="none"``, H may become indefinite, and an uphill direction is reversed.

    Examples
    --------
    >>> import qnfast as qn
    >>> qn.updates.SR1().apply([[1, 0], [0, 1]], s=[1, 0], y=[3, 1]).round(3)
    array([[ 0.429, -0.286],
           [-0.286,  0.857]])
    """

    def _formula(self) -> Formula:
        return Member("sr1", needs_search=True, needs_sbs=True)


class FletcherSwitch(Update):
    """Fletcher's switch: BFGS when s'y >= y'u, else DFP.

    Examples
    --------
    >>> import qnfast as qn
    >>> qn.updates.FletcherSwitch().apply([[1, 0], [0, 1]], s=[1, 0], y=[3, 1]).round(3)
    array([[ 0.433, -0.3  ],
           [-0.3  ,  0.9  ]])
    """

    def _formula(self) -> Formula:
        return Member("switch")


class SSBFGS(Update):
    """Al-Baali's self-scaling BFGS update, which scales H by max(1, s'Bs / s'y).

    Examples
    --------
    >>> import qnfast as qn
    >>> qn.updates.SSBFGS().apply([[1, 0], [0, 1]], s=[1, 0], y=[0.5, 0.25]).round(3)
    array([[ 2.5, -1. ],
           [-1. ,  2. ]])
    """

    def _formula(self) -> Formula:
        return Member("ssbfgs", needs_sbs=True, uses_sbs=True)


class SSBroyden(Update):
    """The self-scaling Broyden update of Al-Baali and Khalfan, which also chooses phi.

    Examples
    --------
    >>> import qnfast as qn
    >>> qn.updates.SSBroyden().apply([[1, 0], [0, 1]], s=[1, 0], y=[0.5, 0.25]).round(3)
    array([[ 2.5, -1. ],
           [-1. ,  2. ]])
    """

    def _formula(self) -> Formula:
        return Member("ssbroyden", needs_sbs=True, uses_sbs=True)


class _Family(Update):
    _KIND: ClassVar[str]
    _MEMBERS: ClassVar[dict[float, Update]]  # the parameters that give a named update
    _NEEDS_SBS: ClassVar[bool] = False

    def __post_init__(self) -> None:
        ((name, value),) = vars(self).items()
        if not callable(value):
            self._set(name, inputs.real_number(value, name, infinite=self._KIND == "shanno"))

    def _formula(self) -> Formula:
        ((name, value),) = vars(self).items()
        if not callable(value) and value in self._MEMBERS:
            return self._MEMBERS[value]._formula()

        def ask(*facts: Any) -> float:
            answer = value(Step(*facts))
            if isinstance(answer, float):  # NaN is for the safeguard to handle
                return answer
            return inputs.real_number(answer, f"the value returned for {name}", infinite=True)

        parameter = ask if callable(value) else value
        return Member(self._KIND, parameter, grows=True, needs_sbs=self._NEEDS_SBS, uses_sbs=True)


class Broyden(_Family):
    """Broyden's family, phi = beta s'y.

    Parameters
    ----------
    beta : float or callable
        0 is DFP, and 1 / s'y is BFGS.

    Examples
    --------
    >>> import qnfast as qn
    >>> qn.updates.Broyden(0.5).apply([[1, 0], [0, 1]], s=[1, 0], y=[3, 1]).round(3)
    array([[ 0.45, -0.35],
           [-0.35,  1.05]])
    """

    beta: _Parameter
    _KIND = "broyden"
    _MEMBERS = {0: DFP()}


class Shanno(_Family):
    """Shanno's family, phi = (1 - tau) s'y / ((1 - tau) s'y - y'u).

    Parameters
    ----------
    tau : float or callable
        0 is SR1, 1 is DFP, and infinity is BFGS.

    Examples
    --------
    >>> import qnfast as qn
    >>> qn.updates.Shanno(2.0).apply([[1, 0], [0, 1]], s=[1, 0], y=[3, 1]).round(3)
    array([[ 0.436, -0.308],
           [-0.308,  0.923]])
    """

    tau: _Parameter
    _KIND = "shanno"
    _MEMBERS = {0: SR1(), 1: DFP(), math.inf: BFGS()}


class Goldfarb(_Family):
    """Goldfarb's family, phi = 1 - gamma - gamma s'y / y'u.

    Parameters
    ----------
    gamma : float or callable
        0 is BFGS, and 1 is ``Greenstadt("inverse")``.

    Examples
    --------
    >>> import qnfast as qn
    >>> qn.updates.Goldfarb(0.1).apply([[1, 0], [0, 1]], s=[1, 0], y=[3, 1]).round(3)
    array([[ 0.443, -0.329],
           [-0.329,  0.987]])
    """

    gamma: _Parameter
    _KIND = "goldfarb"
    _MEMBERS = {0: BFGS()}


class Fletcher(_Family):
    """Fletcher's family, (1 - phi) DFP + phi BFGS on the H side.

    Parameters
    ----------
    phi : float or callable
        0 is DFP, and 1 is BFGS.

    Examples
    --------
    >>> import qnfast as qn
    >>> qn.updates.Fletcher(0.5).apply([[1, 0], [0, 1]], s=[1, 0], y=[3, 1]).round(3)
    array([[ 0.439, -0.317],
           [-0.317,  0.95 ]])
    """

    phi: _Parameter
    _KIND = "fletcher"
    _MEMBERS = {0: DFP(), 1: BFGS()}


class ConvexClass(_Family):
    """The family on the B side, (1 - theta) BFGS + theta DFP.

    Parameters
    ----------
    theta : float or callable
        0 is BFGS, and 1 is DFP. The convex class proper lies between them.

    Examples
    --------
    >>> import qnfast as qn
    >>> qn.updates.ConvexClass(0.5).apply([[1, 0], [0, 1]], s=[1, 0], y=[3, 1]).round(3)
    array([[ 0.439, -0.316],
           [-0.316,  0.947]])
    """

    theta: _Parameter
    _KIND = "convex"
    _NEEDS_SBS = True
    _MEMBERS = {0: BFGS(), 1: DFP()}


class Greenstadt(Update):
    """Greenstadt's variational update: the least change to H in a weighted norm.

    With r = s - u and m = My, ``H+ = H + (rm' + mr' - (y'r / y'm) mm') / y'm``. Unless M is H,
    the matrix may become indefinite, and an uphill direction is then reversed.

    Parameters
    ----------
    weight : {"inverse", "identity"} or array_like
        M: H itself, the identity, or a symmetric positive definite matrix or diagonal.

    Examples
    --------
    >>> import qnfast as qn
    >>> qn.updates.Greenstadt("identity").apply([[1, 0], [0, 1]], s=[1, 0], y=[3, 1]).round(3)
    array([[ 0.43, -0.29],
           [-0.29,  0.87]])
    """

    weight: Any = "inverse"

    def __post_init__(self) -> None:
        if isinstance(self.weight, str):
            self._set("weight", inputs.choice(self.weight, "weight", ("inverse", "identity")))
        else:
            self._set("weight", inputs.definite(self.weight, "weight"))

    def _formula(self) -> Formula:
        if not isinstance(self.weight, str):
            return Weighted(self.weight)
        return Goldfarb(1.0)._formula() if self.weight == "inverse" else Weighted(1.0)


class Huang(Update):
    """Huang's family, ``H+ = H + sigma sq'/q'y - Hyz'/z'y``. H is not symmetric.

    Parameters
    ----------
    sigma : float
        On a quadratic, H ends as sigma times the inverse Hessian. With 0, H is reset every
        n steps.
    gamma1, gamma2 : float
        q = gamma1 s + gamma2 H'y.
    delta1, delta2 : float
        z = delta1 s + delta2 H'y.

    Examples
    --------
    >>> import qnfast as qn
    >>> qn.updates.Huang(1, 1, 1, 1, 1).apply([[1, 0], [0, 1]], s=[1, 0], y=[3, 1]).round(3)
    array([[ 0.385, -0.154],
           [-0.308,  0.923]])
    """

    sigma: float
    gamma1: float
    gamma2: float
    delta1: float
    delta2: float

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            self._set(name, inputs.real_number(value, name))
        if self.sigma and not (self.gamma1 or self.gamma2):
            raise ValueError("gamma1 and gamma2 must not both be 0, unless sigma is")
        if not (self.delta1 or self.delta2):
            raise ValueError("delta1 and delta2 must not both be 0")

    def _formula(self) -> Formula:
        return HuangFormula([(self.delta1, self.delta2), (self.gamma1, self.gamma2)], self.sigma)


class Pearson(Update):
    """Pearson's four algorithms.

    Parameters
    ----------
    variant : {1, 2, 3, 4}
        1 is the projected gradient method, 2 is ``Huang(1, 1, 0, 1, 0)``, 3 is
        ``Huang(1, 0, 1, 0, 1)``, and 4 is DFP.

    Examples
    --------
    >>> import qnfast as qn
    >>> qn.updates.Pearson(2).apply([[1, 0], [0, 1]], s=[1, 0], y=[3, 1]).round(3)
    array([[ 0.333,  0.   ],
           [-0.333,  1.   ]])
    """

    variant: int

    def __post_init__(self) -> None:
        self._set("variant", inputs.count(self.variant, "variant"))
        if self.variant > 4:
            raise ValueError(f"variant must be 1, 2, 3 or 4, not {self.variant}")

    def _formula(self) -> Formula:
        members = Huang(0, 0, 0, 0, 1), Huang(1, 1, 0, 1, 0), Huang(1, 0, 1, 0, 1), DFP()
        return members[self.variant - 1]._formula()


class Adachi(Update):
    """Adachi's general algorithm. H is not symmetric, and `apply` is not available.

    Parameters
    ----------
    b1, c1, b2, c2 : pair of float
        Each vector of the update, as its coefficients on s and on H'y.
    reduced : bool
        Algorithm 4.2' of Taylor's thesis instead of 4.2, which restarts every n steps.

    Examples
    --------
    >>> import qnfast as qn
    >>> wood = qn.problems.wood()
    >>> method = qn.updates.Adachi((1, 0), (1, 0), (0, 1), (0, 1), reduced=True)
    >>> qn.minimize(wood.fun, wood.x0, jac=wood.grad, method=method).x.round(3)
    array([1., 1., 1., 1.])
    """

    b1: tuple[float, float]
    c1: tuple[float, float]
    b2: tuple[float, float]
    c2: tuple[float, float]
    reduced: bool = False

    def __post_init__(self) -> None:
        for name in ("b1", "c1", "b2", "c2"):
            pair = inputs.finite_array(getattr(self, name), name)
            if pair.shape != (2,) or not np.any(pair):
                raise ValueError(f"{name} must be a pair of coefficients, not both 0")
            self._set(name, tuple(pair.tolist()))
        self._set("reduced", bool(self.reduced))

    def _formula(self) -> Formula:
        return AdachiFormula([self.b1, self.c1, self.b2, self.c2], self.reduced)
