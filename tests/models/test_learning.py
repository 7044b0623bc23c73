"""The learned diagonal, pairs in single precision, and a preconditioner."""

import pickle

import formulas
import numpy as np
import pytest
from scipy import optimize, sparse, special
from scipy.sparse.linalg import aslinearoperator
from support import (
    FULL_FORMS,
    Convex,
    Quadratic,
    assert_close,
    assert_stationary,
    finish,
    path,
    spd,
)

import qnfast as qn


def assert_steps(run, inverse_after, tolerance=1e-7):
    """Each step after the first is along -Hg, where `inverse_after` makes H of the pairs so far."""
    result, X, G = run
    pairs = list(zip(np.diff(X, axis=0), np.diff(G, axis=0)))
    for k in range(1, len(pairs)):
        step = -result.trace["alpha"][k + 1] * inverse_after(pairs[:k]) @ G[k]
        assert_close(pairs[k][0], step, tolerance)
    assert_close(np.asarray(result.hess_inv), inverse_after(pairs), tolerance)


def learned(pairs, most):
    """With two pairs it always learns. With more, it does so from the tenth step if a test asks."""
    d, learns = np.ones(len(pairs[0][0])), most <= 2
    for k, (s, y) in enumerate(pairs):
        if k == 10:
            learns = formulas.explained_by_diagonal(d, pairs[:k][1 - most :]) > 0.45
        if learns:
            d = formulas.learned_diagonal(d, s, y)
    return formulas.lbfgs(pairs[-most:], d * (s @ y) / (y @ (d * y)))


def from_zero(fun, n, **keywords):
    return path(fun, np.zeros(n), trace=True, secant="gradient", **keywords)


@pytest.mark.parametrize(("precision", "tolerance"), [("double", 1e-7), ("single", 1e-4)])
@pytest.mark.parametrize("n", [9, 130, 270])
def test_the_limited_form_learns_its_diagonal(n, precision, tolerance):
    fun = Convex(n, condition=100)
    run = from_zero(fun, n, scaling="diagonal", maxcor=2, maxiter=6, pair_precision=precision)
    assert_steps(run, lambda pairs: learned(pairs, 2), tolerance)


@pytest.mark.parametrize(("precision", "tolerance"), [("double", 1e-7), ("single", 1e-4)])
@pytest.mark.parametrize("mixed", [False, True])
def test_it_learns_only_where_a_diagonal_explains_the_pairs(mixed, precision, tolerance):
    curvatures = np.geomspace(1, 1e4, 200)

    def separate(x):
        return curvatures @ (x - 1) ** 2 / 2, curvatures * (x - 1)

    fun = Quadratic(200, condition=1e4) if mixed else separate
    run = _, X, G = from_zero(fun, 200, method="l-bfgs", maxiter=13, pair_precision=precision)
    assert_steps(run, lambda pairs: learned(pairs, 10), tolerance)
    pairs = list(zip(np.diff(X, axis=0), np.diff(G, axis=0)))[1:10]
    assert (formulas.explained_by_diagonal(np.ones(200), pairs) < 0.45) == mixed


@pytest.mark.parametrize("n", [40, 100])
def test_a_table_in_raw_units_keeps_its_pairs_while_the_diagonal_learns(n):
    rng = np.random.default_rng(n)
    X, y = rng.normal(size=(400, n)) * np.geomspace(1, 1e3, n), rng.choice([-1, 1], 400)

    def loss(w):
        return np.logaddexp(0, X @ w * y).sum(), (special.expit(X @ w * y) * y) @ X

    default, bfgs = (qn.minimize(loss, np.zeros(n), (), m, True, tol=1e-4) for m in (None, "bfgs"))
    assert_stationary(default, loss, 1e-4)
    assert default.nfev < 0.7 * bfgs.nfev


@pytest.mark.parametrize(("n", "steps"), [(64, 20), (64, 21), (300, 12)])
def test_the_default_rescales_at_each_step_until_it_makes_its_matrix(n, steps):
    def inverse_after(pairs):
        (s, y), headroom = pairs[-1], 1.5 if len(pairs) == 21 else 1
        return formulas.lbfgs(pairs, np.full(n, headroom * (s @ y) / (y @ y)))

    assert_steps(from_zero(Convex(n, condition=1e4), n, maxiter=steps), inverse_after)


@pytest.mark.parametrize("form", FULL_FORMS)
def test_the_default_starts_high_and_takes_sr1_where_h_is_too_small(form):
    """On a quadratic the cubic changes nothing, so H never grows as a whole. Each pair is made
    conjugate to the last."""
    taken = []

    def inverse_after(pairs):
        s, y = pairs[0]
        H = formulas.bfgs(4 * (s @ y) / (y @ y) * np.eye(12), s, y)
        for step, change in pairs[1:]:
            a = (step @ y) / (s @ y)
            s, y = step - a * s, change - a * y
            taken.append(min(s @ y / (s @ y - y @ H @ y), 6) if s @ y > y @ H @ y else 1)
            H = taken[-1] * formulas.bfgs(H, s, y) + (1 - taken[-1]) * formulas.dfp(H, s, y)
        return H

    run = path(Quadratic(12, condition=1e3), np.zeros(12), trace=True, maxiter=10, form=form)
    assert_steps(run, inverse_after, 1e-5)
    assert 1 in taken and any(1 < phi < 6 for phi in taken)


def test_the_matrix_keeps_every_pair():
    """On a quadratic, BFGS maps the last y to the last s, before and after the change."""
    fun = Quadratic(64, condition=1e4)
    for steps in (20, 21, 22, 25):
        result, X, G = from_zero(fun, 64, maxiter=steps)
        assert_close(result.hess_inv @ (G[-1] - G[-2]), X[-1] - X[-2], 1e-8)


@pytest.mark.parametrize(("precision", "tolerance"), [("double", 1e-9), ("single", 1e-4)])
def test_long_vectors_are_taken_a_stretch_at_a_time(precision, tolerance):
    """The oracle is the result's own operator, which is the two-loop recursion in NumPy."""
    fun, n = in_raw_units(9001, 0), 9001
    keywords = {"scaling": "diagonal", "maxcor": 7, "pair_precision": precision}
    result, X, G = from_zero(fun, n, maxiter=10, **keywords)
    before = from_zero(fun, n, maxiter=9, **keywords)[0].hess_inv
    assert_close(X[10] - X[9], -result.trace["alpha"][10] * (before @ G[9]), tolerance)
    assert_close(result.hess_inv @ (G[10] - G[9]), X[10] - X[9], tolerance)


def in_raw_units(n, seed):
    units = 10 ** np.random.default_rng(seed).uniform(-1, 1, n)

    def fun(x):
        r = np.diff(units * x, prepend=1)
        return r @ r + 0.1 * np.sum((units * x) ** 2), units * (
            0.2 * units * x - 2 * np.diff(r, append=0)
        )

    return fun


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("method", [None, "l-bfgs"])
def test_raw_units_cost_far_less_than_with_a_scalar(method, seed):
    fun, x0 = in_raw_units(1000, seed), np.ones(1000)
    ours, scalar = (
        qn.minimize(fun, x0, jac=True, gtol=1e-5, **keywords)
        for keywords in ({"method": method}, {"method": "l-bfgs", "scaling": "each"})
    )
    assert_stationary(ours, fun, 1e-5)
    assert ours.nfev < 0.5 * scalar.nfev


@pytest.mark.parametrize("n", [300, 3000])
@pytest.mark.parametrize("seed", range(3))
def test_a_few_distinct_curvatures_are_not_split(n, seed):
    levels, centre = np.resize([1, 1e3, 1e6], n), np.random.default_rng(seed).normal(size=n)
    result = qn.minimize(
        lambda x: (levels @ (x - centre) ** 2, 2 * levels * (x - centre)), np.zeros(n), jac=True
    )
    assert result.success and result.nfev < 100 and result.x == pytest.approx(centre, abs=1e-4)


def test_the_guards():
    """A front that moves along a chain, and a stiff penalty: neither is a matter of units."""
    U = np.linalg.qr(np.random.default_rng(0).normal(size=(300, 3)))[0]

    def penalized(x):
        g = x * np.linspace(1, 10, 300) + 1e7 * U @ (U.T @ x)
        return 0.5 * x @ g, g

    def chain(x):
        return optimize.rosen(x), optimize.rosen_der(x)

    for fun, most in ((chain, 1.2), (penalized, 2.5)):  # whose count hangs much on rounding
        ours, scalar = (
            qn.minimize(
                fun, np.tile([-1.2, 1], 150), jac=True, method="l-bfgs", gtol=1e-4, scaling=s
            )
            for s in ("diagonal", "each")
        )
        assert_stationary(ours, fun, 1e-4)
        assert ours.nfev < most * scalar.nfev


@pytest.mark.parametrize(
    ("f_unit", "x_unit"), [(1, 1), (1e200, 1), (1e-200, 1), (1, 1e60), (1, 1e-60)]
)
def test_single_pairs_cost_nothing_at_any_scale_and_tolerance(f_unit, x_unit):
    plain = in_raw_units(4500, 0)

    def fun(x):
        f, g = plain(x / x_unit)
        return f_unit * f, f_unit / x_unit * g

    keywords = {"jac": True, "method": "l-bfgs", "gtol": 1e-11 * f_unit / x_unit}
    single, double = (
        qn.minimize(fun, np.full(4500, x_unit), pair_precision=precision, **keywords)
        for precision in ("single", "double")
    )
    assert_stationary(single, fun, keywords["gtol"])
    assert single.nfev < 1.15 * double.nfev
    v = np.full(4500, f_unit / x_unit)
    assert 0 < (single.hess_inv @ v) @ v < np.inf
    again = qn.minimize(fun, 1.001 * single.x, hess_inv0=single.hess_inv, **keywords)
    assert_stationary(again, fun, keywords["gtol"])


WRAPPERS = [np.array, sparse.csr_array, aslinearoperator, lambda M: M.dot]


@pytest.mark.parametrize("wrap", WRAPPERS, ids=["array", "sparse", "operator", "callable"])
def test_a_preconditioner_is_the_first_matrix(wrap):
    M = spd(20) / 50

    def inverse_after(pairs):
        s, y = pairs[-1]
        H = M * (s @ y) / (y @ M @ y)
        for pair in pairs[-3:]:
            H = formulas.bfgs(H, *pair)
        return H

    run = result, X, G = from_zero(Convex(20), 20, preconditioner=wrap(M), maxcor=3, maxiter=6)
    assert result.form == "limited"
    assert_close(X[1] - X[0], -result.trace["alpha"][1] * M @ G[0])
    assert_steps(run, inverse_after)


def test_a_preconditioned_run_takes_bounds_and_is_pickled_but_not_saved(tmp_path):
    fun, keywords = Convex(20), {"bounds": [(-0.3, 0.3)], "gtol": 1e-7}
    solver = qn.Solver(fun.x0, preconditioner=spd(20), **keywords)
    solver.tell(*fun(solver.ask()))
    with pytest.raises(ValueError, match="pickle the solver"):
        solver.save(tmp_path / "state")
    result = pickle.loads(pickle.dumps(finish(pickle.loads(pickle.dumps(solver)), fun)))
    plain = qn.minimize(fun, fun.x0, jac=True, **keywords)
    assert result.success and result.x == pytest.approx(plain.x, abs=1e-5)
    with pytest.raises(ValueError, match="give preconditioner instead"):
        qn.minimize(fun, fun.x0, jac=True, hess_inv0=result.hess_inv)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"preconditioner": 2}, "must be a callable, a matrix"),
        ({"preconditioner": np.eye(3)}, r"preconditioner has shape \(3, 3\)"),
        ({"preconditioner": np.negative}, "positive definite"),
        ({"preconditioner": lambda v: v[:2]}, "preconditioner has the wrong length"),
        ({"preconditioner": np.eye(5), "hess_inv0": 1}, "one or the other"),
        ({"preconditioner": np.eye(5), "scaling": "diagonal"}, "takes the place"),
        ({"preconditioner": np.eye(5), "form": "inverse"}, 'need form="limited"'),
        ({"scaling": "diagonal", "form": "compact"}, 'need form="limited"'),
        ({"pair_precision": "half"}, "pair_precision must be one of"),
    ],
)
def test_errors(keywords, message):
    with pytest.raises((TypeError, ValueError), match=message):
        qn.minimize(lambda x: x @ x, np.ones(5), **keywords)
