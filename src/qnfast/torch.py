"""A PyTorch optimizer. It needs the extra ``torch``."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from numbers import Real
from types import SimpleNamespace
from typing import Any, Unpack

import numpy as np

from qnfast._base import inputs
from qnfast._base.inputs import Array
from qnfast._interop.state_dicts import packed, unpacked
from qnfast._interop.tensors import Gradients, Masks, Variables, torch
from qnfast._problems.keywords import TorchKeywords
from qnfast._problems.options import Options
from qnfast._results.reasons import Reason
from qnfast._results.result import Result, outcome
from qnfast._run.solver import Solver, check_keywords
from qnfast.updates import Update

__all__ = ["QuasiNewton"]


def _tolerance(value: Any, name: str) -> float:
    """LBFGS takes a negative one for none."""
    return max(inputs.real_number(value, name, infinite=True), 0.0)


# The options that all groups share, but for `lr`: their defaults and their checks.
_SHARED: dict[str, tuple[Any, Callable[[Any, str], Any]]] = {
    "max_iter": (20, inputs.count),
    "max_eval": (None, inputs.limit),
    "tolerance_grad": (None, _tolerance),
    "tolerance_change": (None, _tolerance),
    "history_size": (None, inputs.count),
    "line_search_fn": (None, lambda value, name: inputs.choice(value, name, ["strong_wolfe"])),
}
_AS_KEYWORDS = {"tolerance_grad": "gtol", "history_size": "maxcor"}
# That a group cannot have. It may have those of another optimizer, such as Adam's eps.
_KEYWORDS = {*Options.CHECKS, "method", "bounds", "tol"} - {"eps"}
# The run's entries in the state of the first parameter. `moving` lists the parameters that are its
# variables. It is `searching` after a trial that it has not accepted. If the closure has `raised`
# in it, a failure need not last. Its bounds are not the user's if it is `masked`. The counts are
# over all runs, as LBFGS has them.
_NO_RUN = {
    "solver": None,
    "moving": None,
    "warned": False,
    "searching": False,
    "raised": False,
    "masked": False,
    "n_iter": 0,
    "func_evals": 0,
}


class QuasiNewton(torch.optim.Optimizer):  # type: ignore[name-defined]
    """A full-batch optimizer, which replaces `torch.optim.LBFGS` by a change of name.

    The variables are those parameters that get a gradient, flattened and in order. A complex
    number is two of them. The arithmetic is in double precision, on the CPU.

    Parameters
    ----------
    params : iterable of Tensor or of dict
        In single or double precision. All groups are one vector, and share all options but `lr`.
    method : str or Update, optional
        As in `qnfast.minimize`. A number here is taken as `lr`, which LBFGS has in this place.
    max_iter : int
        Iterations in one `step`.
    max_eval : int, optional
        Calls of the closure in one `step`. It makes two even if this is 1.
    tolerance_grad : float, optional
        The run ends once no component of the gradient is larger, or rounding forbids that. By
        default a minimum is confirmed by measurement.
    tolerance_change : float, optional
        A `step` returns early once an iteration changes the loss, or every parameter, by less.
    history_size : int, optional
        `maxcor`: the pairs to keep, where no matrix is kept. Above 2048 variables, leaving it
        out saves most of the calls.
    line_search_fn : {None, "strong_wolfe"}
        The search is always on.
    lr : float
        For schedulers and loggers: the search sets the length of a step. A group whose `lr` is 0
        stays as it is.
    **keywords
        As in `qnfast.Solver`. Their limits hold for a whole run, not for one step.

    Examples
    --------
    >>> import torch
    >>> from qnfast.torch import QuasiNewton
    >>> x = torch.zeros(2, dtype=torch.float64, requires_grad=True)
    >>> optimizer = QuasiNewton([x])
    >>> def closure():
    ...     loss = ((x - 3) ** 2).sum()
    ...     loss.backward()
    ...     return loss
    >>> _ = optimizer.step(closure)
    >>> optimizer.result().x.round(6)
    array([3., 3.])
    """

    def __init__(
        self,
        params: Iterable[Any],
        method: str | Update | float | None = None,
        max_iter: int = 20,
        max_eval: int | None = None,
        tolerance_grad: float | None = None,
        tolerance_change: float | None = None,
        history_size: int | None = None,
        line_search_fn: str | None = None,
        *,
        lr: Any = 1,
        **keywords: Unpack[TorchKeywords],
    ) -> None:
        if isinstance(method, Real | torch.Tensor):
            lr, method = method, None
        check_keywords(method, keywords)
        if isinstance(keywords.get("bounds"), Iterator):  # each new run reads them
            keywords["bounds"] = list(keywords["bounds"])
        values = max_iter, max_eval, tolerance_grad, tolerance_change, history_size, line_search_fn
        defaults = {"lr": lr, **dict(zip(_SHARED, values))}
        for name, keyword in _AS_KEYWORDS.items():
            if defaults[name] is not None and keywords.get(keyword) is not None:
                raise TypeError(f"{name} and {keyword} are one option; give only one")
        super().__init__(params, defaults)
        self._keywords: dict[str, Any] = {**keywords, "method": method}
        self._gradients, self._variables, self._masks = Gradients(), Variables([]), Masks()
        self._state()

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_keywords": self._keywords}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """`load_state_dict` ends here too. An older state has the run under a name of its own, and
        few options."""
        super().__setstate__(state)
        self._gradients, self._variables, self._masks = Gradients(), Variables([]), Masks()
        for options in (self.defaults, *self.param_groups):
            options.setdefault("lr", 1)
            for name, (default, _) in _SHARED.items():
                options.setdefault(name, default)
        run = self._state()
        if older := self.state.pop("qnfast", None):
            run.update(solver=older["solver"], moving=older["moving"])
            run["n_iter"] = run["solver"]._progress()[0]

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add parameters. The options of another optimizer's group are ignored."""
        if refused := sorted(_KEYWORDS & set(param_group)):
            raise ValueError(f"a group of params cannot set {refused[0]!r}; all share one method")
        for name in ("weight_decay", "maximize"):
            if param_group.get(name):
                warnings.warn(f"{name} is ignored; put it in the loss", RuntimeWarning, 2)
        first = self.param_groups[0] if self.param_groups else self.defaults | param_group
        _checked(first)
        for name in _SHARED:
            if param_group.setdefault(name, first[name]) != first[name]:
                raise ValueError(f"a group of params cannot set {name!r}; all share one method")
        if not float(param_group.get("lr", self.defaults["lr"])) >= 0:
            raise ValueError("lr must be 0 or more")
        super().add_param_group(param_group)

    @torch.no_grad()
    def step(self, closure: Callable[[], Any]) -> Any:
        """Iterate up to `max_iter` times, and leave the parameters on the best point.

        The run goes on from the last step. If the parameters or the loss have been changed since,
        a new run begins, with the old one's matrix. If `closure` raises at a trial point, the
        exception reaches you, and the next step tries a nearer point. A run that fails warns once.

        Parameters
        ----------
        closure : callable
            Computes the loss and its gradients, by ``backward()`` or by hand, and returns the loss.

        Returns
        -------
        Tensor
            The loss before the step.
        """
        inputs.function(closure, "closure")
        options, run, everything = _checked(self.param_groups[0]), self._state(), self._all()
        call = partial(self._call, closure, everything, run)
        last_call = run["func_evals"] + max(options["max_eval"] or math.inf, 2)
        last_iteration = run["n_iter"] + options["max_iter"]
        first = loss = call()
        if not any(self._gradients.given(everything, _is_by_hand(loss))):
            raise RuntimeError("no parameter has a gradient: closure must call loss.backward()")
        while moving := self._moving(everything, _is_by_hand(loss)):
            if not self._variables.are(parameters := [everything[k] for k in moving]):
                self._variables = Variables(parameters)
            solver = self._solver(run, moving, float(loss), options)
            try:
                self._iterate(solver, call, run, last_iteration, last_call, options)
            finally:
                x, _, gradient = solver._best()
                self._variables.write(x)
                self._variables.write_gradient(gradient, self._gradients)
            if not solver.done:
                break
            joined = len(moving) < len(everything) and set(
                self._moving(everything, _is_by_hand(loss))
            ) > set(moving)
            if not (self._hold_masked(run, options) or joined):
                self._warn_of_failure(run)
                break
            if run["n_iter"] >= last_iteration or run["func_evals"] >= last_call:
                break
            loss = call()
        return first

    def result(self) -> Result:
        """The result of the present run, or before its end the best point so far."""
        if (solver := self._state()["solver"]) is None:
            raise RuntimeError("there is no result before the first step")
        return solver.result()

    def state_dict(self) -> dict[str, Any]:
        """The state, with the run as the bytes of a checkpoint: `torch.load` needs no pickle."""
        if self._state()["solver"] and self._keywords.get("preconditioner") is not None:
            raise ValueError("a state_dict cannot hold a preconditioner; pickle the optimizer")
        with self.register_state_dict_post_hook(packed, prepend=True):
            return super().state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Take over the run that `state_dict` gave, with the method and keywords that it had."""
        with self.register_load_state_dict_pre_hook(unpacked):
            super().load_state_dict(state_dict)

    def _all(self) -> list[Any]:
        return [p for group in self.param_groups for p in group["params"]]

    def _moving(self, everything: list[Any], by_hand: bool) -> list[int]:
        """The parameters that the last call gave a gradient, but for those whose `lr` is 0."""
        given = self._gradients.given(everything, by_hand)
        rates = (group["lr"] for group in self.param_groups for _ in group["params"])
        return [k for k, (got, lr) in enumerate(zip(given, rates)) if got and lr]

    def _warn_of_failure(self, run: dict[str, Any]) -> None:
        if not run["warned"] and not outcome(run["solver"]._reason)["success"]:
            run["warned"] = True
            warnings.warn(f"QuasiNewton has failed. {self.result().message}", RuntimeWarning, 5)

    def _state(self) -> dict[str, Any]:
        """The run's, which LBFGS too keeps with the first parameter."""
        run = self.state[everything[0]] if (everything := self._all()) else {}
        if "solver" not in run:
            run.update(_NO_RUN | run)
        return run

    def _call(self, closure: Callable[[], Any], everything: list[Any], run: dict[str, Any]) -> Any:
        self._gradients.clear(everything)
        run["func_evals"] += 1
        loss = None
        try:
            with torch.enable_grad():
                loss = closure()
        finally:
            self._gradients.note(everything, _is_by_hand(loss))
        if loss is None:
            raise TypeError("closure must return the loss, but returned None")
        return loss

    def _iterate(
        self,
        solver: Solver,
        call: Callable[[], Any],
        run: dict[str, Any],
        last_iteration: int,
        last_call: float,
        options: dict[str, Any],
    ) -> None:
        nit, f = solver._progress()[:2]
        least = options["tolerance_change"]
        while not solver.done and run["n_iter"] < last_iteration and run["func_evals"] < last_call:
            self._variables.write(solver.ask())
            run["searching"] = True
            try:
                loss = float(call())
            except Exception:
                solver.tell(math.nan, None)
                run["raised"] = True
                raise
            solver.tell(loss, gradient := self._variables.gradient())
            self._masks.note(gradient)
            before, f_before = nit, f
            nit, f, _, _, moved = solver._progress()[:5]
            run.update(n_iter=run["n_iter"] + nit - before, searching=nit == before)
            if least and nit > before and (abs(f - f_before) < least or moved <= least):
                return

    def _solver(
        self, run: dict[str, Any], moving: list[int], loss: float, options: dict[str, Any]
    ) -> Solver:
        """The last step's, if that still describes the parameters and the loss. Else a new one."""
        x, gradient = self._variables.read(), self._variables.gradient()
        given = _as_keywords(options)
        floor = {"accepts_floor": True} if "gtol" in given else {}
        old, longest = run["solver"], math.inf
        if (
            old
            and run["moving"] == moving
            and len((best := old._best())[0]) == len(x)
            and not (run.get("masked") and _is_unmasked(old, x, gradient))
        ):
            mended = old._reason == Reason.BAD_GRADIENT and np.isfinite(gradient).all()
            mended |= old.done and run.get("raised", False) and not outcome(old._reason)["success"]
            if old._has(given) and not mended and self._is_unchanged(best, x, loss, gradient):
                return old
            if run["searching"] and not old.done:
                longest = np.abs(old.ask() - best[0]).max()
            result = old.result()
            solver = old._again(x, result.hess_inv if result.nit else None, **given, **floor)
        else:
            solver = Solver(x, **self._keywords | given)
            solver, run["masked"] = solver._again(x, None, **floor) if floor else solver, False
        if np.array_equal(solver.ask(), x):  # unless it lies outside the bounds
            solver.tell(loss, gradient)
            # A loss that changes at each step must not make each run repeat the same failed trial.
            while not solver.done and np.abs(solver.ask() - x).max() > 1.5 * longest > 0:
                solver.tell(math.nan, None)
        run.update(solver=solver, moving=moving, warned=False, searching=False, raised=False)
        self._masks.begin(x, gradient)
        return solver

    def _hold_masked(self, run: dict[str, Any], options: dict[str, Any]) -> bool:
        """A mask on the gradient makes it look wrong once the second-order check has moved those
        entries. They then go back, and a new run holds them by equal bounds."""
        solver, masks = run["solver"], self._masks
        if solver._reason != Reason.WRONG_GRADIENT or solver._bounds or not len(masks.indices):
            return False
        x = solver._best()[0]
        lower, upper = np.full((2, len(x)), [[-np.inf], [np.inf]])
        x[masks.indices] = lower[masks.indices] = upper[masks.indices] = masks.values
        held: dict[str, Any] = _as_keywords(options) | {
            "bounds": SimpleNamespace(lb=lower, ub=upper)
        }
        try:
            run.update(solver=Solver(x, **self._keywords | held), searching=False, masked=True)
        except ValueError:  # the method takes no bounds
            return False
        self._variables.write(x)
        return True

    def _is_unchanged(self, best: Any, x: Array, loss: float, gradient: Array) -> bool:
        """Some devices do not repeat a gradient bit for bit, so only a clear change counts."""
        old_x, old_loss, old = best
        same_loss = old_loss == loss or (math.isnan(old_loss) and math.isnan(loss))
        if not (same_loss and (self._variables.rounded(old_x) == x).all()):
            return False
        if not (known := np.isfinite(old)).all():
            old, gradient = old[known], gradient[known]
        change = gradient - old
        return bool(np.einsum("i,i", change, change) <= np.einsum("i,i", old, old) / 4)


def _is_by_hand(loss: Any) -> bool:
    return not getattr(loss, "requires_grad", False)


def _is_unmasked(solver: Solver, x: Array, gradient: Array) -> bool:
    """Whether an entry that is held for its mask has a gradient now, or has been set."""
    lower, upper = solver._bounds
    return bool(((gradient != 0) | (x != lower))[lower == upper].any())


def _as_keywords(options: dict[str, Any]) -> dict[str, Any]:
    return {to: options[name] for name, to in _AS_KEYWORDS.items() if options[name] is not None}


def _checked(group: dict[str, Any]) -> dict[str, Any]:
    return {
        name: default if group[name] is None else check(group[name], name)
        for name, (default, check) in _SHARED.items()
    }
