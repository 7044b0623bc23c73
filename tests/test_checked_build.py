"""The build with bounds checks catches an overrun inside a solver. Each test hands the minimization
driver a vector that is one entry short, behind the back of the checks on the user's input."""

import os
import sys

import numpy as np
import pytest

import qnfast as qn
from qnfast._problems import minimization

pytestmark = pytest.mark.skipif(
    os.environ.get("QNFAST_CHECKED") != "1", reason="needs a build with QNFAST_CHECKED=1"
)
ROSENBROCK = qn.problems.rosenbrock()
Minimizer = minimization.Minimizer


def test_an_overrun_raises(monkeypatch):
    def with_short_diagonal(plan, hessian, search, diagonal):
        return Minimizer(plan, hessian, search, diagonal[:-1])

    monkeypatch.setattr(minimization, "Minimizer", with_short_diagonal)
    with pytest.raises(IndexError, match="Out of bounds"):
        qn.minimize(ROSENBROCK.fun_and_grad, ROSENBROCK.x0, jac=True, x_scale=[1, 2])


def test_an_overrun_where_nothing_can_be_raised_is_reported(monkeypatch):
    """pytest turns such a report into the failure of whichever test is running."""

    def with_short_max_step(plan, *parts):
        plan.max_step = np.ones(2)[:-1]
        return Minimizer(plan, *parts)

    reports = []
    monkeypatch.setattr(minimization, "Minimizer", with_short_max_step)
    monkeypatch.setattr(sys, "unraisablehook", lambda report: reports.append(report.exc_type))
    qn.minimize(ROSENBROCK.fun_and_grad, ROSENBROCK.x0, jac=True, max_step=1, maxiter=1)
    assert set(reports) == {IndexError}
