"""SciPy's older entry points, with their arguments and their return values."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable, Sized
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qnfast._base import inputs
from qnfast._base.inputs import Array
from qnfast._problems.system import DENSE_UP_TO
from qnfast._results.reasons import Reason
from qnfast._results.result import Result
from qnfast._run.minimize import minimize
from qnfast._run.root import root

EPSILON = float(np.finfo(float).eps)
ROOT_ACCURACY = 1e-9  # of x, which the default test of `root` reaches
POLISHING_CALLS = 8  # from there Broyden's method meets rounding in two or three
# MINPACK's codes. Every other failure is 4, a lack of progress.
MINPACK_CODES = {Reason.MAXITER: 2, Reason.MAXFUN: 2, Reason.PRECISION: 3}


def fmin_bfgs(
    f: Any,
    x0: ArrayLike,
    fprime: Callable[..., Any] | None = None,
    args: Any = (),
    gtol: float | None = None,
    norm: float = np.inf,
    epsilon: ArrayLike | None = None,
    maxiter: int | None = None,
    full_output: Any = 0,
    disp: Any = 1,
    retall: Any = 0,
    callback: Callable[..., Any] | None = None,
    xrtol: float = 0,
    c1: float | None = None,
    c2: float | None = None,
    hess_inv0: Any = None,
) -> Any:
    """`scipy.optimize.fmin_bfgs`, by the default method of `minimize`.

    Parameters
    ----------
    f : callable
        The objective, ``f(x, *args)``.
    x0 : array_like
        The starting point.
    fprime : callable, optional
        Its gradient. By default, differences.
    args : tuple
        Further arguments of both.
    gtol : float, optional
        The gradient at which to stop. By default a minimum is confirmed by measurement.
    epsilon : float or array_like, optional
        A fixed step for differences. By default the steps adapt.
    full_output : bool
        Return the details too.
    disp : bool
        Print the result, and warn of a failure.
    retall : bool
        Return the iterates too.
    norm, maxiter, callback, xrtol, c1, c2, hess_inv0
        As in `minimize`.

    Returns
    -------
    x : ndarray
        With `full_output`, ``(x, fun, jac, hess_inv, nfev, njev, status)``. With `retall`, the
        list of iterates comes last.

    Examples
    --------
    >>> import qnfast as qn
    >>> qn.fmin_bfgs(lambda x: (x[0] - 3) ** 2, [0.0], disp=False).round(6)
    array([3.])
    """
    result = minimize(
        f,
        _flat(x0),
        _unpacked(args),
        jac=fprime,
        callback=callback,
        form="inverse",
        gtol=gtol,
        norm=norm,
        eps=epsilon,
        maxiter=maxiter,
        disp=disp,
        return_all=retall,
        xrtol=xrtol,
        c1=c1,
        c2=c2,
        hess_inv0=hess_inv0,
    )
    if disp and not result.success:
        from scipy.optimize import OptimizeWarning

        warnings.warn(result.message, OptimizeWarning, 2)
    names = ["x"]
    if full_output:
        names += ["fun", "jac", "hess_inv", "nfev", "njev", "status"]
    if retall:
        names += ["allvecs"]
    return tuple(result[name] for name in names) if len(names) > 1 else result.x


def fmin_l_bfgs_b(
    func: Any,
    x0: ArrayLike,
    fprime: Callable[..., Any] | None = None,
    args: Any = (),
    approx_grad: Any = 0,
    bounds: Any = None,
    m: int | None = None,
    factr: float | None = None,
    pgtol: float | None = None,
    epsilon: ArrayLike | None = None,
    iprint: Any = None,
    maxfun: int = 15000,
    maxiter: int = 15000,
    disp: Any = None,
    callback: Callable[..., Any] | None = None,
    maxls: int | None = None,
) -> tuple[Array, float, dict[str, Any]]:
    """`scipy.optimize.fmin_l_bfgs_b`, by ``minimize(method="l-bfgs-b")``.

    Parameters
    ----------
    func : callable
        The objective, ``func(x, *args)``. It returns ``(f, gradient)``, unless there is `fprime` or
        `approx_grad`.
    x0, fprime, args, epsilon
        As in `fmin_bfgs`.
    approx_grad : bool
        Take the gradient by differences.
    m : int, optional
        The pairs to keep. By default 10 to 100, as many as cost little.
    factr : float, optional
        Also stop when a step lowers f by this many roundings of ``max(abs(f), 1)``.
    pgtol : float, optional
        The projected gradient at which to stop. By default a minimum is confirmed by measurement.
    iprint, disp
        Ignored.
    bounds, maxfun, maxiter, callback, maxls
        As in `minimize`.

    Returns
    -------
    x : ndarray
    f : float
    d : dict
        ``grad``, ``task``, ``funcalls``, ``nit``, and ``warnflag``: 0 for a success, 1 for a
        limit and 2 for any other end.

    Examples
    --------
    >>> import qnfast as qn
    >>> qn.fmin_l_bfgs_b(lambda x: (x @ x, 2 * x), [3.0], bounds=[(1, None)])[:2]
    (array([1.]), 1.0)
    """
    jac = True if fprime is None else fprime
    result = minimize(
        func,
        _flat(x0),
        _unpacked(args),
        "l-bfgs-b",
        None if approx_grad else jac,
        bounds=bounds,
        tol=None if pgtol is None else inputs.tolerance(pgtol, "pgtol"),
        callback=callback,
        maxcor=m,
        ftol=None if factr is None else inputs.tolerance(factr, "factr") * EPSILON,
        eps=epsilon,
        maxfun=maxfun,
        maxiter=maxiter,
        maxls=maxls,
    )
    details = {"grad": result.jac, "task": result.message, "funcalls": result.nfev}
    return result.x, result.fun, details | {"nit": result.nit, "warnflag": min(result.status, 2)}


def fmin_slsqp(
    func: Any,
    x0: ArrayLike,
    eqcons: Iterable[Callable[..., Any]] = (),
    f_eqcons: Callable[..., Any] | None = None,
    ieqcons: Iterable[Callable[..., Any]] = (),
    f_ieqcons: Callable[..., Any] | None = None,
    bounds: Any = (),
    fprime: Callable[..., Any] | None = None,
    fprime_eqcons: Callable[..., Any] | None = None,
    fprime_ieqcons: Callable[..., Any] | None = None,
    args: Any = (),
    iter: int | None = None,
    acc: float | None = None,
    iprint: int = 1,
    disp: int | None = None,
    full_output: Any = 0,
    epsilon: ArrayLike | None = None,
    callback: Callable[..., Any] | None = None,
) -> Any:
    """`scipy.optimize.fmin_slsqp`, by ``minimize(method="sqp")``.

    Parameters
    ----------
    func : callable
        The objective, ``func(x, *args)``.
    x0, full_output, epsilon
        As in `fmin_bfgs`.
    eqcons, ieqcons : sequence of callable
        Functions that must be 0, and at least 0.
    f_eqcons, f_ieqcons : callable, optional
        The same, as one function that returns a vector.
    fprime, fprime_eqcons, fprime_ieqcons : callable, optional
        The derivatives of `func`, `f_eqcons` and `f_ieqcons`. By default, differences.
    args : tuple
        Further arguments of all these.
    iter : int, optional
        A limit on the iterations.
    acc : float, optional
        A limit on what the next step may gain. A minimum is confirmed by measurement in any case.
    iprint, disp : int
        The result is printed unless `iprint`, or `disp` in its place, is 0 or less.
    bounds, callback
        As in `minimize`.

    Returns
    -------
    x : ndarray
        With `full_output`, ``(x, fun, nit, imode, message)``, where `imode` is 0 for a success, 4
        for constraints that conflict, 9 for a limit, and otherwise 8.

    Examples
    --------
    >>> import qnfast as qn
    >>> qn.fmin_slsqp(lambda x: x @ x, [3.0, 0], eqcons=[lambda x: x.sum() - 1], iprint=0).round(6)
    array([0.5, 0.5])
    """
    args = _unpacked(args)
    rows: list[tuple[str, Any, Any]] = [("eq", fun, None) for fun in eqcons]
    rows += [("ineq", fun, None) for fun in ieqcons]
    rows += [("eq", f_eqcons, fprime_eqcons), ("ineq", f_ieqcons, fprime_ieqcons)]
    result = minimize(
        func,
        _flat(x0),
        args,
        "sqp",
        fprime,
        bounds=None if isinstance(bounds, Sized) and not len(bounds) else bounds,
        constraints=[
            {"type": kind, "fun": fun, "jac": jac, "args": args}
            for kind, fun, jac in rows
            if fun is not None
        ],
        callback=callback,
        maxiter=None if iter is None else inputs.limit(iter, "iter", least=0),
        ftol=None if acc is None else inputs.tolerance(acc, "acc"),
        eps=epsilon,
        disp=(iprint if disp is None else disp) > 0,
    )
    mode = 4 if result.reason == Reason.INFEASIBLE else {0: 0, 1: 9}.get(result.status, 8)
    return (result.x, result.fun, result.nit, mode, result.message) if full_output else result.x


def fsolve(
    func: Any,
    x0: ArrayLike,
    args: Any = (),
    fprime: Callable[..., Any] | None = None,
    full_output: Any = 0,
    col_deriv: Any = 0,
    xtol: float | None = None,
    maxfev: int = 0,
    band: tuple[int, int] | None = None,
    epsfcn: float | None = None,
    factor: float = 100,
    diag: ArrayLike | None = None,
) -> Any:
    """`scipy.optimize.fsolve`, by the default method of `root`.

    Parameters
    ----------
    func : callable
        The residuals, ``func(x, *args)``, one for each unknown.
    x0 : array_like
        The starting point.
    fprime : callable, optional
        Their Jacobian. By default, differences.
    args : tuple
        Further arguments of both.
    full_output : bool
        Return the details too.
    col_deriv : bool
        The Jacobian comes transposed.
    maxfev : int
        A limit on all calls of `func`, or 0 for none.
    epsfcn, factor
        Ignored, since the noise and the first step are measured.
    diag : array_like, optional
        The reciprocal of each variable's typical size.
    xtol : float, optional
        A root is confirmed by measurement. Below 1e-9, this polishes it as far as rounding allows.
    band : (int, int), optional
        The numbers of the Jacobian's sub- and superdiagonals.

    Returns
    -------
    x : ndarray
        A failure warns. With `full_output`, ``(x, infodict, ier, mesg)``, where `ier` is 1 for a
        success, 2 for a limit, 3 if rounding is in the way, and otherwise 4.

    Examples
    --------
    >>> import qnfast as qn
    >>> qn.fsolve(lambda x: x**2 - 4, [1.0]).round(6)
    array([2.])
    """
    x = _flat(x0)
    maxfev = inputs.limit(maxfev or inputs.UNLIMITED, "maxfev")
    jac = transposed(fprime, "fprime") if col_deriv and fprime is not None else fprime
    keywords = {
        "maxfun": maxfev,
        "jac_sparsity": None if band is None or jac is not None else _band(band, len(x)),
        "x_scale": None if diag is None else 1 / inputs.positive_vector(diag, len(x), "diag"),
    }
    xtol = np.inf if xtol is None else inputs.tolerance(xtol, "xtol")
    result = root(func, x, args, jac=jac, options=keywords)
    if result.success and xtol < ROOT_ACCURACY:
        _polish(result, func, args, xtol, maxfev)
    if full_output:
        code = 1 if result.success else MINPACK_CODES.get(result.reason, 4)
        return result.x, _infodict(result, jac is not None), code, result.message
    if not result.success:
        warnings.warn(result.message, RuntimeWarning, 2)
    return result.x


def _flat(x0: ArrayLike) -> Array:
    return inputs.real_array(x0, "x0").ravel()


def _unpacked(args: Any) -> Any:
    """SciPy's older minimizers unpack a list or an array, which `minimize` passes whole."""
    return tuple(args) if np.iterable(args) else args


def transposed(jac: Any, name: str) -> Callable[..., Any]:
    """For MINPACK's `col_deriv`."""
    inputs.function(jac, name)
    return lambda *arguments: np.transpose(jac(*arguments))


def _band(band: Any, n: int) -> Any:
    from scipy import sparse

    if np.shape(band) != (2,):
        raise ValueError(f"band must be the numbers of sub- and superdiagonals, not {band!r}")
    below, above = (min(inputs.count(width, "band", least=0), n - 1) for width in band)
    return sparse.dia_array((np.ones((below + above + 1, n)), range(-below, above + 1)), (n, n))


def _polish(result: Result, func: Any, args: Any, xtol: float, maxfev: int) -> None:
    """Goes on from a root with its Jacobian, and keeps what lowers the residual."""
    if result.nfev >= maxfev or result.jac is None:
        return
    further = root(
        func,
        result.x,
        args,
        jac0=result.jac,
        fatol=np.inf,
        xtol=xtol,
        restart=False,
        maxfun=min(maxfev - result.nfev, POLISHING_CALLS),
    )
    result.nfev += further.nfev
    if np.abs(further.fun).max() <= np.abs(result.fun).max():
        result.x, result.fun = further.x, further.fun


def _infodict(result: Result, counts_jac: bool) -> dict[str, Any]:
    """With the factors of the last Jacobian, J = fjac' R, where that is a full matrix."""
    info = {"nfev": result.nfev, "fvec": result.fun}
    if counts_jac:
        info["njev"] = result.njev
    jac = result.jac
    if inputs.is_sparse(jac) and jac.shape[0] <= DENSE_UP_TO:
        jac = jac.toarray()
    if isinstance(jac, np.ndarray):
        Q, R = np.linalg.qr(jac)
        info |= {"fjac": Q.T, "r": R[np.triu_indices(len(R))], "qtf": result.fun @ Q}
    return info
