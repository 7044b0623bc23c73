"""What the README says of evaluations, on the problems that need no other package."""

import numpy as np
import pytest
from scipy import optimize
from support import assert_stationary

import qnfast as qn
from qnfast import problems as P

CLASSIC = [P.rosenbrock(), P.helical_valley(), P.powell(), P.wood(), P.box_exponentials()]


@pytest.mark.parametrize("method, options", [("BFGS", {}), ("L-BFGS-B", {"ftol": 0})])
@pytest.mark.parametrize(
    "problems",
    [CLASSIC, [P.trigonometric(45, seed) for seed in range(3)]],
    ids=["classic", "trigonometric"],
)
def test_fewer_evaluations_than_scipy_at_its_tolerance(problems, method, options):
    ratios, rng = [], np.random.default_rng(0)
    for problem in problems * 4:
        x0 = problem.x0 + 0.01 * rng.normal(size=len(problem.x0))
        ours = qn.minimize(problem.fun_and_grad, x0, jac=True, gtol=1e-5)
        theirs = optimize.minimize(
            problem.fun_and_grad, x0, jac=True, method=method, options=options
        )
        assert_stationary(ours, problem.fun_and_grad, 1e-5)
        ratios.append(ours.nfev / theirs.nfev)
    assert np.exp(np.log(ratios).mean()) < 1
