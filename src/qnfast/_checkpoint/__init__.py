"""Saved solvers. docs/checkpoints.md is the specification of the file.

Released files must open in every later version. So a change to what `_readout.get_state` or
`Plan` holds needs a new VERSION, and a step in `read` that brings older content up to date.
"""

from __future__ import annotations

import os
from typing import Any

import numpy as np

from qnfast._calls.observers import COLUMNS
from qnfast._checkpoint import archive, plans, schema
from qnfast._plan.plan import Plan

VERSION = 1

Path = str | os.PathLike[str]


def write(path: Path, plan: Plan, state: dict[str, Any], asked: bool, trace: Any) -> None:
    rows = None if trace is None else np.reshape(np.array(trace, float), (-1, len(COLUMNS)))
    content = {"plan": plans.encode(plan), "state": state, "asked": asked, "trace": rows}
    archive.write(path, VERSION, content)


def read(path: Path) -> tuple[Plan, dict[str, Any], bool, Any]:
    """The arguments of `write`, checked so thoroughly that compiled code can trust them."""
    with open(path, "rb") as file:
        try:
            content = archive.read(file, VERSION)
            plan = plans.decode(content["plan"], len(content["state"]["x"]))
            schema.check_state(content["state"], plan)
            trace = content["trace"]
            if trace is not None:
                schema.check(trace, schema.Shape(len(trace), len(COLUMNS)), "trace")
                trace = trace.tolist()
            return plan, content["state"], content["asked"] is True, trace
        except Exception as error:  # the zip and npy readers raise a dozen kinds
            cause = error if isinstance(error, ValueError) else repr(error)
            raise ValueError(f"{os.fspath(path)!r} is not a usable checkpoint: {cause}") from error
