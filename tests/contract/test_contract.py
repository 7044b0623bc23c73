"""What every solver promises, however it is called. A new solver is a line in `ways.SOLVERS`."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pytest
import ways
from planted_problem import Planted
from scipy import optimize
from support import over_seeds

import qnfast as qn
from qnfast import Reason


@dataclass
class Setup:
    solver: str
    way: Any
    exact: bool

    def __call__(self, problem, **keywords):
        return self.way(ways.Call(ways.SOLVERS[self.solver], problem, self.exact, **keywords))

    @property
    def calls_function(self):
        return self.way not in ways.RECORDED

    @property
    def has_lanes(self):
        in_step = self.way in (ways.native_batch, ways.vectorized)
        return in_step and (self.solver, self.exact) in (
            ("minimize", True),
            ("least_squares", False),
        )

    def __str__(self):
        return f"{self.solver}-{self.way.__name__}-{'derivatives' if self.exact else 'differences'}"


SETUPS = [
    Setup(name, way, exact)
    for name, kind in ways.SOLVERS.items()
    for way in ways.WAYS
    for exact in (True, False)
    if ways.exists(kind, way, exact)
]


def over(keep=lambda setup: True):
    return pytest.mark.parametrize("solve", list(filter(keep, SETUPS)), ids=str)


def assert_solves(solve, problem, tolerance):
    result = solve(problem)
    assert result.success and problem.error(result.x) < tolerance, result.reason
    assert result.nfev == problem.calls or not solve.calls_function


@over(lambda setup: setup.way is not ways.single and setup.calls_function and not setup.has_lanes)
def test_every_way_takes_the_steps_of_a_single_solve(solve):
    single = Setup(solve.solver, ways.single, solve.exact)
    expected, actual = single(Planted(decades=1)), solve(Planted(decades=1))
    assert actual.reason == expected.reason and actual.nit == expected.nit
    assert np.array_equal(actual.x, expected.x) and actual.nfev == expected.nfev


@over(lambda setup: setup.has_lanes or not setup.calls_function)
def test_lanes_and_recordings_reach_the_answer_of_a_single_solve(solve):
    single = Setup(solve.solver, ways.single, solve.exact)
    expected, actual = single(problem := Planted(decades=1)), solve(Planted(decades=1))
    assert actual.success and problem.error(actual.x) < 1e-4
    assert problem.z_at(actual.x) == pytest.approx(problem.z_at(expected.x), abs=1e-4)


@over()
@over_seeds(4)
def test_other_units(solve, seed):
    assert_solves(solve, Planted(seed, decades=6), 1e-3)


@over()
@over_seeds(4)
def test_a_large_offset(solve, seed):
    assert_solves(solve, Planted(seed, offset=1e5), 5e-3)


@over(lambda setup: setup.calls_function)
@over_seeds(4)
def test_single_precision(solve, seed):
    assert_solves(solve, Planted(seed, precision=np.float32), 1e-3)


@over()
@over_seeds(4)
def test_a_region_of_nan(solve, seed):
    """The solution lies just inside the domain. A run may end at its edge, if it says so."""
    problem = Planted(seed, edge=0.05)
    result = solve(problem)
    assert np.isfinite(result.fun).all() and problem.z_at(result.x)[0] <= problem.edge
    assert problem.error(result.x) < 1e-3 if result.success else result.reason // 10 == 3


@over()
def test_nan_at_the_start(solve):
    result = solve(problem := Planted(edge=-np.inf))
    in_a_batch_of_fits = "covariance" in result
    expected = problem.x0 * (np.nan if in_a_batch_of_fits else 1)
    assert result.reason == Reason.BAD_START and np.array_equal(result.x, expected, equal_nan=True)


@over(lambda setup: setup.exact)
@over_seeds(4)
def test_a_wrong_derivative(solve, seed):
    """It is named, unless the solution is found all the same."""
    result = solve(problem := Planted(seed, wrong=True))
    assert problem.error(result.x) < 1e-3 or result.reason == Reason.WRONG_GRADIENT


@over()
@pytest.mark.parametrize("maxfun", [1, 2, 5])
def test_maxfun(solve, maxfun):
    result = solve(problem := Planted(), maxfun=maxfun)
    assert result.reason == Reason.MAXFUN and result.nfev <= maxfun
    assert result.nfev == problem.calls or not solve.calls_function
    assert np.isfinite(result.fun).all()


@over()
@pytest.mark.parametrize("maxiter", [0, 2])
def test_maxiter(solve, maxiter):
    result = solve(Planted(), maxiter=maxiter)
    assert result.reason == Reason.MAXITER and result.nit == maxiter


@over(lambda setup: not setup.calls_function)
def test_maxtime_of_a_recording(solve):
    assert solve(Planted(), maxtime=0).reason == Reason.MAXTIME


@over(lambda setup: setup.way is not ways.ask_and_tell and setup.calls_function)
def test_maxtime(solve):
    """Each call takes at least as long as the limit, on any machine."""
    result = solve(problem := Planted(pause=0.002), maxtime=0.002)
    assert result.reason == Reason.MAXTIME and result.nfev == problem.calls <= 4


@over(
    lambda setup: (
        setup.way not in (ways.ask_and_tell, ways.native, ways.native_batch, *ways.RECORDED)
    )
)
def test_an_exception_carries_the_result(solve):
    with pytest.raises(KeyError, match="from the user") as caught:
        solve(Planted(raises_after=4))
    result = caught.value.qnfast_result
    assert result.reason == Reason.EXCEPTION and np.isfinite(result.fun).all()


@over()
@pytest.mark.parametrize("margin", [0, 1e-7, -0.1], ids=["at", "near", "short"])
def test_bounds_are_never_left(solve, margin):
    """One bound is at the start, and the other at the solution, near it, or short of it."""
    problem = Planted()
    end = problem.solution + margin * np.sign(problem.solution - problem.x0)
    lower, upper = np.minimum(problem.x0, end), np.maximum(problem.x0, end)
    result = solve(problem, bounds=optimize.Bounds(lower, upper))
    assert np.all((lower <= problem.points) & (problem.points <= upper))
    kind = ways.SOLVERS[solve.solver]
    if margin >= 0:
        assert result.success and problem.error(result.x) < 1e-3
    elif kind.constrained or kind.function == "residual":  # the box has no point that solves them
        assert not result.success
    else:
        values = getattr(Planted(), kind.function)
        least = optimize.minimize(
            lambda x: np.sum(values(x)[0] ** 2), end, bounds=np.c_[lower, upper], tol=1e-12
        )
        assert result.success and result.x == pytest.approx(least.x, abs=1e-3)


def never(x):
    raise AssertionError("it was evaluated")


HUGE = np.zeros(10**6)
CHAIN = {"type": "eq", "fun": np.diff}
TOO_LARGE = {
    'form="inverse"': lambda: qn.minimize(never, HUGE, form="inverse"),
    'form="direct"': lambda: qn.minimize_many(never, [HUGE], form="direct"),
    'method="broyden1"': lambda: qn.root(never, HUGE, method="broyden1"),
    'form="cholesky"': lambda: qn.Solver(HUGE, constraints=CHAIN, form="cholesky"),
    "Jacobian of constraints by differences": lambda: qn.minimize(never, HUGE, constraints=CHAIN),
    "vectorized call": lambda: qn.minimize_many(never, [HUGE], jac="2-point", vectorized=True),
    "workers": lambda: qn.minimize(never, HUGE, workers=map),
    "full Jacobian": lambda: qn.least_squares_many(never, [HUGE], m=len(HUGE)),
    "covariance": lambda: qn.covariance(never, qn.Result(x=HUGE)),
}


@pytest.mark.parametrize("cause", TOO_LARGE)
def test_input_too_large_for_memory_is_refused_with_its_cause(cause):
    with pytest.raises(MemoryError, match=f"{cause}.* GiB") as caught:
        TOO_LARGE[cause]()
    assert isinstance(caught.value, ValueError)
