"""What a driver's state must look like before compiled code may see it."""

from __future__ import annotations

from typing import Any

import numpy as np

from qnfast._plan.plan import Plan
from qnfast._results.reasons import Reason

STARTING, SEARCHING, PROBING = 0, 1, 3  # the phases of _core.pxd that ask/tell can be in
COUNT, SMALL = range(2**62), range(2**30)


class Shape:
    def __init__(self, *shape: int, dtype: Any = np.float64, finite: bool = False) -> None:
        self.shape, self.dtype, self.finite = shape, dtype, finite


def check(value: Any, expected: Any, name: str) -> None:
    """`expected` is a dict of the same keys, a Shape, a type, or the integers allowed."""
    if isinstance(expected, dict):
        if not isinstance(value, dict) or value.keys() != expected.keys():
            raise ValueError(f"{name} does not have the fields {', '.join(expected)}")
        for key, item in expected.items():
            check(value[key], item, f"{name}.{key}")
        return
    if isinstance(expected, Shape):
        good = (
            isinstance(value, np.ndarray)
            and value.shape == expected.shape
            and value.dtype == expected.dtype
            and (not expected.finite or bool(np.isfinite(value).all()))
        )
    elif isinstance(expected, type):
        good = type(value) is expected
    else:
        good = type(value) is int and value in expected
    if not good:
        raise ValueError(f"{name} is inconsistent with the rest")


def _fields(floats: str = "", flags: str = "", **others: Any) -> dict[str, Any]:
    return dict.fromkeys(floats.split(), float) | dict.fromkeys(flags.split(), bool) | others


def _symmetric(state: dict[str, Any], plan: Plan) -> dict[str, Any]:
    n, k = plan.n, len(state["signs"])
    formed = "terms" not in plan.form.seeds or len(state["core"]) > 0
    if not np.all(np.abs(state["signs"]) == 1) or k > (16 if formed else n // 3 + 3):
        raise ValueError("the terms of its matrix are inconsistent")
    return _fields(
        "scale origin base", core=Shape(n * formed, n), terms=Shape(k, n), signs=Shape(k)
    )


def _metric(state: dict[str, Any], plan: Plan) -> dict[str, Any]:
    n, formula, form = plan.n, plan.formula, plan.form
    if not formula.symmetric:
        matrices = dict.fromkeys(formula.matrices, Shape(n, n))
        return matrices if len(matrices) == 1 else _fields("r_scale", "seeded", **matrices)
    if form.forgets:
        k = min(len(state["sy"]), plan.maxcor)
        return _fields("gamma", pairs=Shape(2 * k, n), sy=Shape(k, k), yy=Shape(k, k))
    if not form.holds_indefinite:
        return {"B": {"upper": Shape(n, n), "pivots": Shape(n)}}
    if plan.scaling.each:
        return _fields("", "seeded", **{name: _symmetric(state[name], plan) for name in "PQ"})
    name = "B" if form.holds_b else "H"
    return {name: _symmetric(state[name], plan)}


def check_state(state: dict[str, Any], plan: Plan) -> None:
    n, control = plan.n, state["control"]
    probing = control["phase"] == PROBING and control["reason"] == Reason.RUNNING
    trial = _fields("alpha change slope")
    check(
        state,
        _fields(
            "revision trend",
            nfev=COUNT,
            nsafeguard=COUNT,
            x=Shape(n),
            g=Shape(n),
            d=Shape(n),
            trial=Shape(n),
            typical=Shape(n, finite=True),
            diagonal=Shape(n if len(state["diagonal"]) else 0),
            progress=_fields(
                "f first_f last_f gnorm error relative_error alpha s_max x_max noise",
                "hidden",
                nit=COUNT,
                nskip=COUNT,
                nreset=COUNT,
                crawls=range(100),
            ),
            control=_fields(
                "low_f low_gnorm noisy_f recovered_f far lap_f lap_length",
                "fresh guessed nudged suspect verifying",
                phase=(STARTING, SEARCHING, PROBING),
                reason=tuple(Reason),
                age=COUNT,
                forced=SMALL,
                idle=SMALL,
                recoveries=SMALL,
                noise_updates=SMALL,
                lap_end=COUNT,
            ),
            search=_fields(
                "f0 slope0 noise longest unit gnorm predicted alpha",
                "fresh guessed bent",
                trials=SMALL,
                retreats=SMALL,
                advances=SMALL,
                low=trial,
                high=trial,
                before=trial,
            ),
            stopping={"peaks": Shape(n if plan.gtol is None else 0, dtype=np.int16)},
            history={
                "best": _fields("f lowest_f value", "is_current usable", index=range(-1, n)),
                "point": Shape(2, n),
                "prints": Shape(512, dtype=np.uint64),
            },
            probe=_fields(
                "zoom noise quantum f_first bend mismatch margin",
                "shrinks f_moved hit_edge",
                round=SMALL,
                stage=range(-1, 200),
                verdict=tuple(Reason),
                worst=range(3),
                first=range(n),
                last=range(n + 1),
            ),
            probe_vectors=Shape(2 * probing, n),
            metric=_metric(state["metric"], plan),
        ),
        "state",
    )
    if probing and not state["probe"]["first"] < state["probe"]["last"]:
        raise ValueError("state.probe is inconsistent with the rest")
    if state["search"]["bent"] and plan.lower is None:
        raise ValueError("state.search speaks of bounds, but there are none")
    for name in ("x", "trial"):
        if plan.lower is not None and np.any(
            (state[name] < plan.lower) | (state[name] > plan.upper)
        ):
            raise ValueError(f"state.{name} lies outside the bounds")
