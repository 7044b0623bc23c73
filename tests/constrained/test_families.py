"""Problems as people write them, from many seeds, in other units, and without derivatives."""

import numpy as np
import pytest
from scipy import optimize

import qnfast as qn
from asv_bench.suite import families

WAYS = [(False, 0), (True, 0), (False, 3), (True, 3)]  # exact derivatives, and decades of units


def over(group):
    return pytest.mark.parametrize("family", group, ids=lambda family: family.__name__)


def runs(family, seeds, ways=WAYS, **keywords):
    """Each result, and whether its f is right."""
    for seed in range(seeds):
        case = family(np.random.default_rng(seed))
        for exact, decades in ways:
            result, f = case.solve(qn.minimize, exact, decades, seed, maxiter=1000, **keywords)
            yield result, case.is_right(f)


@over(families.RAW_UNITS + families.SADDLES + families.FOLDS)
def test_solved(family):
    assert all(result.success and right for result, right in runs(family, 6))


def test_a_saddle_along_a_variable_in_small_units_without_derivatives():
    """One run in 1000 still succeeds too early, where two eigenvalues are within a thousandth."""
    found = runs(families.least_eigenvalue_from_another_eigenvector, 240, WAYS[2:3])
    assert sum(result.success and not right for result, right in found) <= 1


def test_a_fold_that_is_first_met_at_the_minimum():
    """A start on the fold stays on it, and only the last steps cross it."""
    found = runs(families.budget_with_abs, 400, WAYS[:1])
    assert all(result.success and right for result, right in found)


@over(families.LOGARITHMS)
def test_variables_that_tend_to_zero(family):
    assert all(result.success and right for result, right in runs(family, 2, WAYS[1:3]))


@over(families.RAW_UNITS[:-1] + families.SADDLES + families.FOLDS + families.LOGARITHMS[-2:])
def test_solved_by_the_limited_form(family):
    assert all(result.success and right for result, right in runs(family, 1, form="limited"))


@over(families.KINKS)
def test_kinks_are_solved_or_named(family):
    """About one run in fifty stalls beside the kink without crossing it, and so cannot name it.
    Which one hangs on rounding."""
    found = list(runs(family, 5))
    assert all(right for result, right in found if result.success)
    assert sum(not result.success and result.reason != qn.Reason.KINK for result, _ in found) <= 2
    assert sum(result.success for result, _ in found) >= 0.85 * len(found)


@over(families.CONFLICTS)
def test_constraints_that_only_just_conflict(family):
    """A violation above 1e-6 is no success, so larger units may end in PRECISION."""
    for result, right in runs(family, 6):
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


@pytest.mark.parametrize("form", ["cholesky", "limited"])
def test_a_kink_in_f_is_named_or_solved(form):
    """Each path hangs on rounding. Of 300, a twentieth end in another failure, and a hundredth in a
    success up to 2e-3 too high."""
    named, calls = [], []
    for seed in range(16):
        rng = np.random.default_rng(seed)
        X, y = rng.normal(size=(12, 4)), rng.normal(size=12)
        rows = np.block([[X, -np.eye(12)], [-X, -np.eye(12)]])
        costs = np.r_[np.zeros(4), np.ones(12)]
        least = optimize.linprog(costs, rows, np.r_[y, -y], [1 - costs], 1, (None, None)).fun
        result = qn.minimize(
            lambda b, X=X, y=y: np.abs(X @ b - y).sum(),
            np.zeros(4),
            constraints={"type": "eq", "fun": lambda b: b.sum() - 1},
            form=form,
        )
        assert not result.success or result.fun < least * 1.01
        named.append(
            result.fun < least * (1 + 1e-5) if result.success else result.reason == qn.Reason.KINK
        )
        calls.append(result.nfev)
    assert sum(named) >= 12 and np.median(calls) < 2500


def test_a_constraint_that_is_a_step_is_no_false_success():
    calls = []
    for seed in range(10):
        result = qn.minimize(
            lambda x: (x[0] - 5) ** 2 + (x[1] - 3) ** 2,
            np.random.default_rng(seed).uniform(0, 2, 2),
            constraints={"type": "ineq", "fun": lambda x: 1 if x.sum() <= 4 else -1},
        )
        assert not result.success or result.x == pytest.approx([3, 1], abs=0.05)
        calls.append(result.nfev)
    assert np.median(calls) < 2500


@pytest.mark.parametrize("returned", [np.float32, float])
def test_a_constraint_in_single_precision(returned):
    """Cobb and Douglas's demand spends a known share on each good."""
    for seed in range(10):
        rng = np.random.default_rng(seed)
        shares, prices = rng.dirichlet(np.full(4, 5)), np.float32(rng.uniform(1, 9, 4))
        result = qn.minimize(
            lambda x, shares=shares: -shares @ np.log(x),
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
def test_a_step_onto_a_pole_is_not_taken_for_its_feasibility(lower):
    """Order quantities: f = sum of a / x + h x, whose minimum is x = sqrt(a / (h + multiplier))."""
    for seed in range(20):
        a, h = np.random.default_rng(seed).uniform(1, 9, (2, 6))
        result = qn.minimize(
            lambda x, a=a, h=h: np.sum(a / x + h * x),
            np.ones(6),
            bounds=[(lower, None)] * 6,
            constraints={"type": "ineq", "fun": lambda x: 3 - x.sum()},
        )
        assert result.success and result.x.sum() == pytest.approx(3)
        assert result.x == pytest.approx(np.sqrt(a / (h + result.multipliers[0])), rel=1e-3)
