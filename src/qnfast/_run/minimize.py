"""`minimize`."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping
from typing import Any, Unpack

from numpy.typing import ArrayLike

from qnfast._base import inputs
from qnfast._evaluate.native import objective_function
from qnfast._problems.choose import minimization
from qnfast._problems.keywords import MinimizeKeywords
from qnfast._problems.options import SCHEMES, Options
from qnfast._problems.presets import NAMES
from qnfast._problems.shapes import flat_start
from qnfast._results.result import Result
from qnfast._run.scipy_methods import call_scipy, only_scipy_has
from qnfast._run.solve import solve, with_autodiff
from qnfast.updates import Update


def minimize(
    fun: Any,
    x0: ArrayLike,
    args: Any = (),
    method: str | Update | Callable[..., Any] | None = None,
    jac: Callable[..., Any] | bool | str | None = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    tol: float | None = None,
    callback: Callable[..., Any] | None = None,
    options: Mapping[str, Any] | None = None,
    **keywords: Unpack[MinimizeKeywords],
) -> Result:
    """Minimize a smooth function. The arguments are those of `scipy.optimize.minimize`.

    Parameters
    ----------
    fun : callable or NativeObjective
        The objective, ``fun(x, *args) -> float``.
    x0 : array_like
        The starting point, with n variables in any shape. Your functions get x in that shape, and
        the result's `x` and `jac` have it. A `Bounds`, `x_scale` and `max_step` broadcast to it.
        Matrices, and a list of bounds, refer to the flattened x.
    args : tuple
        Further arguments of `fun` and `jac`.
    method : str or Update, optional
        An object of `qnfast.updates`, or "bfgs", "dfp", "sr1", "ssbfgs", "ssbroyden",
        "fletcher-switch", "coope-price", "rbfgs", "rdfp", "conic", "l-bfgs" or "l-bfgs-b".
        The default is tuned to need few evaluations, and suits any n. With a method that only
        SciPy has, such as "Nelder-Mead" or a callable, the call goes to SciPy unchanged, and the
        result is SciPy's. The keywords below are then refused.
    jac : callable, True, or {"autodiff", "2-point", "3-point", "cs"}, optional
        The gradient, or True if `fun` returns ``(f, gradient)``. "autodiff" records one call of a
        `fun` in NumPy, and solves with exact derivatives of that; it refuses one that cannot be
        recorded. By default, forward differences, whose error is corrected near the end.
    hess, hessp
        Unused; giving one warns.
    bounds : sequence of (lower, upper) or scipy.optimize.Bounds, optional
        None is no bound. `fun` is never evaluated outside them.
    constraints : dict, LinearConstraint or NonlinearConstraint, or a sequence of them
        As for SciPy's SLSQP. They take the method None, "sqp" or "slsqp".
    tol : float, optional
        Sets `gtol`, or `ftol` with constraints. Without either, a minimum is confirmed by
        measuring the curvature there.
    callback : callable, optional
        ``callback(x)`` or ``callback(intermediate_result)``, after each iteration. Raising
        StopIteration ends the run.
    options : dict, optional
        Any of the keywords below.
    **keywords
        Those below. A combination that cannot work raises ValueError, and names one that would.

    Returns
    -------
    Result
        An exception from `fun`, or Ctrl-C, carries it as the attribute ``qnfast_result``.

    Other Parameters
    ----------------
    gtol : float, optional
        Stop when the projected gradient is at most this, in place of the default test.
    norm : float, default inf
        The order of the norm for `gtol`.
    xrtol : float, optional
        Also stop when ``norm(step) <= xrtol * (xrtol + norm(x))``.
    ftol : float, optional
        Also stop when a step lowers f by at most ``ftol * max(abs(f), 1)``. With constraints, a
        step that would gain less than `ftol` and ``1e-4 * abs(f)`` is negligible.
    feasibility_tol : float, optional
        The largest violation of a constraint to accept. By default the test has no units.
    maxiter : int, default max(200 n, 15000)
        A limit on the iterations.
    maxfun : int, optional
        A limit on the calls of `fun`, with those for differences. It is never exceeded.
    maxtime : float, optional
        A limit in seconds, which is checked between calls of `fun`.
    x_scale : float or array_like, optional
        The typical size of each variable. By default ``abs(x0)``, or 1 where that is 0.
    max_step : float or array_like, optional
        No trial moves a variable farther than this from the iterate. Finite differences take their
        own steps around each trial. Not with constraints.
    hess_inv0 : float, array_like or operator, optional
        The first inverse Hessian: a number, a diagonal, a matrix, or the `hess_inv` of a run that
        had no preconditioner. The limited form keeps the `maxcor` eigenvectors of a matrix that
        differ most from the rest.
    preconditioner : callable, matrix or LinearOperator, optional
        Applies a rough inverse Hessian, symmetric and positive definite, twice an iteration, or a
        few times more while the active bounds change. It chooses the limited form, and excludes
        `hess_inv0`.
    finite_diff : {"2-point", "3-point", "cs"}, optional
        The differences to use where `jac` gives no gradient.
    eps, finite_diff_rel_step : float or array_like, optional
        A fixed absolute or relative step for differences. By default the steps adapt.
    workers : int or map-like callable, optional
        Evaluates the points of differences in parallel. -1 takes all cores.
    trace : bool
        Keep ``result.trace``, with the columns nit, fun, gnorm, alpha, step, nfev and njev.
    return_all : bool
        Keep the iterates as ``result.allvecs``.
    progress : bool
        Show a progress bar. It needs tqdm.
    disp : bool
        Print the result.
    form : {"auto", "inverse", "cholesky", "direct", "compact", "limited"}
        How the matrix is stored: as H, as a factor of its inverse B, as B, as a list of all its
        updates, or as the last `maxcor` pairs of a step and its change in the gradient.
    maxcor : int, optional
        The pairs that the limited form keeps. By default 10; but the default method takes more
        where older ones prove useful, and "l-bfgs-b" up to 100 where they fit in 1 MiB. At most 16
        are kept while the active bounds change.
    pair_precision : {"auto", "single", "double"}
        Of the stored pairs. "auto" is single from n = 50,000, unless there are `threads`.
        "single" chooses the limited form, on one thread.
    threads : int, default 1
        For the work on the matrix. More gain nothing if `fun` has threads of its own.
    kernel : {"auto", "blas"}
        What updates a symmetric matrix: a fused kernel, or BLAS's dsymv and dsyr2.
    line_search : str or LineSearch, optional
        An object of `qnfast.line_searches`, or "wolfe", "goldstein", "armijo", "exact",
        "imperfect", "fletcher" or "none". By default the method's own.
    c1, c2 : float, optional
        The line search's constants.
    maxls : int, optional
        Its trials: 40, or 150 for the exact and imperfect searches.
    secant : {"gradient", "coope-price", "conic"}, optional
        The vector that an update takes for y, the change in the gradient.
    direction : Revised, optional
        Adds some steepest descent to each direction.
    scaling : {"auto", "none", "initial", "each", "diagonal"}
        Of the first matrix H0. "none" is the textbook's iteration, with a unit first trial.
        "initial" first moves no variable by more than 1 or its `x_scale`, and then scales H0 by
        s'y / y'H0y. "each" does that at every step, for BFGS. "diagonal" also learns a diagonal H0
        where the pairs show unlike units, and chooses the limited form. "auto" is that there;
        elsewhere it is "initial", and lets H grow where steps show it too small. It keeps the
        scale of a `hess_inv0`.
    restart : int, optional
        Reset the matrix every so many iterations.
    iprint
        Ignored, as it is in SciPy.

    Examples
    --------
    >>> import qnfast as qn
    >>> qn.minimize(lambda x: (x[0] - 3) ** 2, [0.0]).x.round(6)
    array([3.])
    """
    if method is not None and only_scipy_has("minimize", method, NAMES):
        rest = jac, hess, hessp, bounds, constraints, tol, callback, options
        return call_scipy("minimize", keywords, fun, x0, args, method, *rest)
    if hess is not None or hessp is not None:
        name = "hess" if hess is not None else "hessp"
        warnings.warn(f"{name} is unused: quasi-Newton methods need no Hessian", RuntimeWarning, 2)
    settings = Options(keywords, options)
    x, shape = flat_start(x0)
    fun, args = objective_function(fun), inputs.extra_arguments(args)
    if callback is not None:
        inputs.function(callback, "callback")
    fun, jac, args, recorded = with_autodiff(fun, jac, args, True)
    problem = minimization(
        fun, x, args, method, jac, bounds, constraints, tol, settings, shape=shape
    )
    workers = settings.workers if problem.source in SCHEMES else None
    return solve(problem, x, callback, workers, None, recorded)
