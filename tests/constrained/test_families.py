"""Problems as people write them, from many seeds, in other units, and without derivatives."""

import numpy as np
import pytest
from scipy import optimize
from support import over_seeds

import qnfast as qn
from asv_bench.suite import families, reliability

WAYS = [(False, 0), (True, 0), (False, 3), (True, 3)]  # exact derivatives, and decades of units


def over(group):
    return pytest.mark.parametrize("family", group, ids=lambda family: family.__name__)


def in_each(ways):
    return pytest.mark.parametrize(("exact", "decades"), ways)


def assert_solved(family, seed, *way, **keywords):
    result, right = reliability.from_family(family, seed, *way, **keywords)
    assert result.success and right


@over(families.RAW_UNITS + families.SADDLES + families.FOLDS)
@in_each(WAYS)
@over_seeds(6)
def test_solved(family, exact, decades, seed):
    assert_solved(family, seed, exact, decades)


@over_seeds(240)
def test_a_saddle_along_a_variable_in_small_units_without_derivatives(seed):
    family = families.least_eigenvalue_from_another_eigenvector
    result, right = reliability.from_family(family, seed, decades=3)
    assert right if result.success else result.reason == qn.Reason.MAXITER


@over_seeds(400)
def test_a_fold_that_is_first_met_at_the_minimum(seed):
    """A start on the fold stays on it, and only the last steps cross it."""
    assert_solved(families.budget_with_abs, seed)


@over(families.LOGARITHMS)
@in_each(WAYS[1:3])
@over_seeds(2)
def test_variables_that_tend_to_zero(family, exact, decades, seed):
    assert_solved(family, seed, exact, decades)


@over(families.RAW_UNITS[:-1] + families.SADDLES + families.FOLDS + families.LOGARITHMS[-2:])
@in_each(WAYS)
def test_solved_by_the_limited_form(family, exact, decades):
    assert_solved(family, 0, exact, decades, form="limited")


@over(families.KINKS)
@in_each(WAYS)
@over_seeds(5)
def test_a_minimum_on_a_kink_is_reached(family, exact, decades, seed):
    """About one run in a hundred stalls there, and so is no success."""
    assert reliability.from_family(family, seed, exact, decades)[1]


@over(families.CONFLICTS)
@in_each(WAYS)
@over_seeds(6)
def test_constraints_that_only_just_conflict(family, exact, decades, seed):
    """A violation above 1e-6 is no success, so larger units may end in PRECISION."""
    result, right = reliability.from_family(family, seed, exact, decades)
    assert right and result.success == (result.maxcv <= 1e-6) and result.nfev < 5000
    assert result.success or result.reason == qn.Reason.PRECISION


@pytest.mark.parametrize("form", ["cholesky", "limited"])
def test_feasibility_tol(form):
    """Thirds of a million, rounded up to cents, are a cent too much."""

    def solve(**keywords):
        rows = [optimize.LinearConstraint(np.ones(3), 1e6, 1e6)]
        rows.append({"type": "ineq", "fun": lambda x: x - [333333.34, 333333.34, 333333.33]})
        return qn.minimize(lambda x: x @ x, np.zeros(3), constraints=rows, form=form, **keywords)

    assert solve().reason == qn.Reason.PRECISION and "feasibility_tol" in solve().message
    assert solve(feasibility_tol=1e-3).reason == qn.Reason.INFEASIBLE
    result = solve(feasibility_tol=0.02)
    assert result.success and result.maxcv <= 0.02 and result.x == pytest.approx(1e6 / 3, abs=0.05)


def test_a_tight_feasibility_tol_is_met():
    circle = {"type": "eq", "fun": lambda x: x @ x - 1}
    result = qn.minimize(np.sum, [1.0, 0.5], constraints=circle, feasibility_tol=1e-15)
    assert result.success and result.maxcv <= 1e-15
    assert result.x == pytest.approx(-(0.5**0.5), abs=1e-4)


@pytest.mark.parametrize("form", ["cholesky", "limited"])
def test_a_kink_in_f_is_no_false_success(form):
    calls, reasons = [], set()
    for seed in range(16):
        result, right = reliability.least_absolute_deviations(form, seed)
        assert right or not result.success, seed
        calls.append(result.nfev)
        reasons.add(result.reason)
    assert qn.Reason.KINK in reasons and np.median(calls) < 2500


@over_seeds(10)
def test_a_constraint_that_is_a_step_is_no_false_success(seed):
    result = qn.minimize(
        lambda x: (x[0] - 5) ** 2 + (x[1] - 3) ** 2,
        np.random.default_rng(seed).uniform(0, 2, 2),
        constraints={"type": "ineq", "fun": lambda x: 1 if x.sum() <= 4 else -1},
    )
    assert not result.success or result.x == pytest.approx([3, 1], abs=1e-3)
    assert result.maxcv == 0 and result.nfev < 2500


@pytest.mark.parametrize("returned", [np.float32, float])
@over_seeds(10)
def test_a_constraint_in_single_precision(returned, seed):
    """Cobb and Douglas's demand spends a known share on each good."""
    rng = np.random.default_rng(seed)
    shares, prices = rng.dirichlet(np.full(4, 5)), np.float32(rng.uniform(1, 9, 4))
    result = qn.minimize(
        lambda x: -shares @ np.log(x),
        np.ones(4),
        bounds=[(0.01, None)],
        constraints={
            "type": "ineq",
            "fun": lambda x, p=prices: returned(np.float32(100) - p @ np.float32(x)),
        },
    )
    assert result.success and result.x * prices == pytest.approx(100 * shares, rel=3e-3)


@pytest.mark.parametrize("factor", [2, 2.0**-61])
@pytest.mark.parametrize("form", ["cholesky", "limited"])
def test_the_units_of_f_change_no_step(factor, form):
    def path(k):
        return qn.minimize(
            lambda x: (k * optimize.rosen(x), k * optimize.rosen_der(x)),
            [-0.5, 0.4],
            jac=True,
            constraints={"type": "ineq", "fun": lambda x: 1 - x @ x},
            form=form,
            return_all=True,
        ).allvecs[:10]

    assert np.array_equal(path(1), path(factor))


@pytest.mark.parametrize("lower", [1e-9, 1e-6])
@over_seeds(20)
def test_a_step_onto_a_pole_is_not_taken_for_its_feasibility(lower, seed):
    """Order quantities: f = sum of a / x + h x, whose minimum is x = sqrt(a / (h + multiplier))."""
    a, h = np.random.default_rng(seed).uniform(1, 9, (2, 6))
    result = qn.minimize(
        lambda x: np.sum(a / x + h * x),
        np.ones(6),
        bounds=[(lower, None)] * 6,
        constraints={"type": "ineq", "fun": lambda x: 3 - x.sum()},
    )
    assert result.success and result.x.sum() == pytest.approx(3)
    assert result.x == pytest.approx(np.sqrt(a / (h + result.multipliers[0])), rel=1e-3)
