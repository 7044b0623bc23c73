"""Builds the compiled parts that a plan names, and the driver over them."""

from __future__ import annotations

from typing import Any

from qnfast._base import machine
from qnfast._base.inputs import Array
from qnfast._convergence.stopping import Stopping
from qnfast._core import Driver
from qnfast._kernels.symmetric import Symmetric
from qnfast._metrics.base import Metric
from qnfast._metrics.cholesky import Cholesky
from qnfast._metrics.direct import Direct
from qnfast._metrics.general import Adachi, Huang
from qnfast._metrics.inverse import Inverse
from qnfast._metrics.limited import Limited
from qnfast._metrics.rescaled import Rescaled
from qnfast._metrics.rules import Rule
from qnfast._plan.plan import NONSYMMETRIC, Plan
from qnfast._searches.revision import Revision
from qnfast.line_searches import NoSearch


def build_driver(plan: Plan) -> Driver:
    n, seed, direction = plan.n, plan.seed, plan.direction
    metric = _metric(plan)
    diagonal = None if plan.x_scale is None else plan.x_scale**2
    if seed is not None:
        diagonal = seed.diagonal
        if seed.rows is not None:
            metric.set_seed(seed.kind, seed.rows, seed.signs)
    stopping = Stopping(n, plan.gtol, plan.norm, plan.ftol, plan.xrtol)
    revision = None if direction is None else Revision(n, direction.q, direction.r)
    return Driver(plan, metric, plan.search._build(plan.maxls), stopping, revision, diagonal)


def _metric(plan: Plan) -> Metric:
    n, seed = plan.n, plan.seed
    kind, parameter = plan.update._rule()
    first = seed.rows if seed is not None and seed.kind == "matrix" else None
    if kind in NONSYMMETRIC:
        return general_metric(n, kind, parameter, first)
    guarded = not (kind == "sr1" and isinstance(plan.search, NoSearch))
    rule = Rule(n, kind, parameter, plan.scaling == "grow", guarded)
    if plan.form == "limited":
        return Limited(n, rule, plan.maxcor, plan.scaling == "each", plan.threads)
    if plan.form == "cholesky":
        return Cholesky(n, rule)
    if plan.form == "direct":
        return Direct(rule, _matrix(plan))
    if plan.scaling == "each":
        return Rescaled(rule, _matrix(plan), _matrix(plan), first)
    return Inverse(rule, _matrix(plan))


def general_metric(n: int, kind: str, parameter: Any, first: Array | None) -> Metric:
    rule = Rule(n, "fletcher")  # for its scaling and its counter only
    mixes, setting = parameter
    return (
        Huang(n, rule, mixes, setting)
        if kind == "huang"
        else Adachi(n, rule, mixes, setting, first)
    )


def _matrix(plan: Plan) -> Symmetric:
    most = 0
    if plan.form == "compact":  # a third of the memory, since scaling="each" has two of these
        most = 4096 if plan.n < 4096 else max(machine.memory() // (3 * 8 * plan.n), 16)
        if plan.seed is not None and plan.seed.signs is not None:
            most = max(most, len(plan.seed.signs) + 16)
    if plan.kernel == "blas":
        from qnfast._kernels.blas import BlasSymmetric  # which imports scipy.linalg

        return BlasSymmetric(plan.n, plan.threads, most)
    return Symmetric(plan.n, plan.threads, most)
