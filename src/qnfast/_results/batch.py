"""The stacked results of a batch."""

from __future__ import annotations

from collections.abc import Iterator
from copy import copy
from functools import cache
from typing import Any

import numpy as np

from qnfast._base.inputs import Array
from qnfast._results import display
from qnfast._results.constrained import Names
from qnfast._results.reasons import BAD_ROW, Reason
from qnfast._results.result import KINDS, Result, active_mask, make_result

Columns = dict[str, Any]

# The struct `Counts` of _protocol/driver.pxd.
COUNTED = ("reason", "nit", "nfev", "njev", "nskip", "nsafeguard", "nreset")
COUNTS = np.dtype([(name, np.longlong) for name in (*COUNTED, "detail")])

# The fields of one row's result that precede its counts, and those that follow them.
FIELDS = {
    "minimize": (("fun", "x", "jac", "hess_inv"), ("active_mask",)),
    "constrained": (("fun", "x", "jac", "maxcv", "multipliers"), ("active_mask",)),
    "root": (("fun", "x", "jac"), ()),
    "fit": (("x", "cost"), ("fun", "grad", "covariance")),
}


def empty_columns(x0s: Array) -> Columns:
    """What the evaluator's `Table` fills in, named and laid out as in a driver's `Outcome`."""
    return {
        "x": x0s.copy(),
        "g": np.full(x0s.shape, np.nan),
        "f": np.full(len(x0s), np.nan),
        "counts": np.zeros(len(x0s), COUNTS),
        "hess_inv": None,
    }


def part_of(columns: Columns, rows: slice) -> Columns:
    return {name: None if column is None else column[rows] for name, column in columns.items()}


def write_rows(columns: Columns, rows: Any, part: Columns) -> None:
    for name, column in part.items():
        if column is not None:
            columns[name][rows] = column


@cache
def _statuses(kind: str) -> Any:
    """By the code of the reason."""
    statuses: dict[Any, int] = KINDS[kind][1]
    return np.array([statuses.get(code, 0) for code in range(max(Reason) + 1)])


def some_rows(flags: Any, what: str = "fits") -> str:
    """The beginning of a warning."""
    first = ", ".join(map(str, np.unravel_index(flags.argmax(), flags.shape)))
    first = first if flags.ndim == 1 else f"[{first}]"
    return f"In {flags.sum()} of the {flags.size} {what}, first in row {first}"


class BatchResult:
    """The results of many solves, as arrays with a row for each.

    It is indexed like those arrays: ``[i]`` gives one `Result`, and a slice, a mask or a list of
    rows gives a smaller batch. The fits of a volume have its leading axes in place of m.

    Attributes
    ----------
    x : ndarray, shape (m, n)
    success, status, reason, nit, nfev, njev, nskip, nsafeguard, nreset : ndarray, shape (m,)
        As in `Result`. `reason` holds the integer values of `Reason`.
    fun : ndarray
        The objectives, or a row of residuals for each problem. `curve_fit_many` keeps none.
    jac, active_mask : ndarray, shape (m, n)
        Of minimizations; the latter is None without bounds.
    hess_inv : ndarray, shape (m, n, n), or None
        Of minimizations with symmetric updates in the inverse form, up to n = 32.
    maxcv, multipliers : ndarray
        With constraints.
    cost, grad : ndarray
        Of fits.
    covariance : ndarray, shape (m, n, n)
        Of fits: NaN for a failure, and inf for a parameter that the data do not determine. It is
        None for a large sparse problem.
    method, form : str
        What was chosen.
    derivatives : {"given", "autodiff", "differences"}
        If a recording was tried and failed, printing the batch says why.
    evaluation : str
        How the function was called. If that was slow, it says why.

    Examples
    --------
    >>> import qnfast as qn
    >>> batch = qn.minimize_many(lambda x: (x[0] ** 2 - 1) ** 2 + x[0] / 4, [[-1.1], [1.1]])
    >>> batch.success, batch.best.x.round(2)
    (array([ True,  True]), array([-1.03]))
    >>> batch[batch.fun > 0].x.round(2)
    array([[0.97]])
    """

    __module__ = "qnfast"
    x: Array
    reason: Any
    nfev: Any
    fun: Any
    jac: Any
    maxcv: Array
    cost: Array
    covariance: Any
    form: str
    active_mask: Any = None
    derivatives = evaluation = "unknown"  # to older pickles
    _bounds: tuple[Array, Array] | None = None  # shared, or with a row for each problem
    _names: Names = ()
    _obstacle = ""  # to a recording

    def __init__(self, kind: str, columns: Columns, **fields: Any) -> None:
        vars(self).update(fields, x=columns["x"], _kind=kind)
        self._read(columns["counts"])

    def _read(self, counts: Any) -> None:
        vars(self).update({name: counts[name] for name in COUNTED})
        self._counts, self.status = counts, _statuses(self._kind)[self.reason]
        self.success = (_statuses("minimize") == 0)[self.reason]

    def _add_bounds(self, lower: Array, upper: Array) -> None:
        self._bounds = lower, upper
        self.active_mask = active_mask(self.x, self._bounds)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if "_kind" not in state:  # it had a class for each kind, and counts without names
            marks = {"cost": "fit", "maxcv": "constrained", "jac": "minimize", "x": "root"}
            self._kind: str = next(kind for name, kind in marks.items() if name in state)
            self._read(np.ascontiguousarray(state["_counts"], np.longlong).view(COUNTS)[:, 0])

    def __len__(self) -> int:
        return len(self._counts)

    def __getitem__(self, index: Any) -> Any:
        index, axes = index if isinstance(index, tuple) else (index,), self._counts.ndim

        def rows_of(array: Any) -> Any:
            return array[(*index, *[slice(None)] * (array.ndim - axes))].copy()

        counts, (first, last) = rows_of(self._counts), FIELDS[self._kind]
        fields = {name: getattr(self, name, None) for name in first + last}
        fields = {name: rows_of(array) for name, array in fields.items() if array is not None}
        bounds: Any = self._bounds
        if bounds is not None and bounds[0].ndim > 1:
            bounds = tuple(map(rows_of, bounds))
        if not counts.ndim:
            return self._result(dict(zip(COUNTS.names or (), counts.item())), fields, bounds)
        part = copy(self)
        vars(part).update(fields, _bounds=bounds)
        part._read(counts)
        return part

    def _result(self, counts: dict[str, int], fields: dict[str, Any], bounds: Any) -> Result:
        first, last = FIELDS[self._kind]
        fields = {name: value if value.ndim else float(value) for name, value in fields.items()}
        chosen = {name: getattr(self, name) for name in ("method", "form") if hasattr(self, name)}
        leading = {name: fields.get(name) for name in first}
        result = make_result(self._kind, counts, leading, self._names, **chosen)
        result.update({name: fields[name] for name in last if name in fields})
        if counts["reason"] == Reason.BAD_START:
            result["message"] += BAD_ROW
        if bounds is not None:
            result.__setstate__({"bounds": bounds})
        return result

    def __iter__(self) -> Iterator[Any]:
        return (self[i] for i in range(len(self)))

    @property
    def message(self) -> list[Any]:
        """The message of each solve."""
        return [part.message for part in self]

    @property
    def errors(self) -> Any:
        """The standard errors of fits."""
        return None if self.covariance is None else np.sqrt(self.covariance.diagonal(0, -2, -1))

    @property
    def best(self) -> Result:
        """The solve with the least finite `fun`, `cost` or largest residual, whether or not it
        converged. With constraints, the lowest success, or else the nearest to feasible."""
        if not self._counts.size:
            raise ValueError("the batch is empty, so it has no best result")
        heights = self.cost if self._kind == "fit" else self.fun
        if self._kind == "root":
            heights = np.abs(heights).max(axis=-1)
        if self._kind == "constrained":
            heights = np.where(self.success, heights, np.inf) if self.success.any() else self.maxcv
        lowest = np.where(np.isfinite(heights), heights, np.inf).argmin()
        best: Result = self[np.unravel_index(lowest, heights.shape)]
        return best

    def _summary(self) -> dict[str, Any]:
        codes, counts = np.unique(self.reason, return_counts=True)
        shown = ["cost" if self._kind == "fit" else "fun", "x", "nfev", "method", "form"]
        shown += ["derivatives", "evaluation"]
        return (
            {
                "success": f"{self.success.sum()} of {self.success.size}",
                "reason": ", ".join(f"{k} {Reason(code).name}" for code, k in zip(codes, counts)),
            }
            | {name: getattr(self, name) for name in shown if name in vars(self)}
            | ({"not recorded": f"because of {self._obstacle}"} if self._obstacle else {})
        )

    def __repr__(self) -> str:
        return display.as_text(self._summary())

    def _repr_html_(self) -> str:
        return display.as_html(self._summary())
