"""Each update against its paper's formula, and the properties that they share."""

import pickle
from functools import partial

import formulas
import numpy as np
import pytest
from support import Convex, assert_close, over_seeds, path, spd

import qnfast as qn
from qnfast import updates as U

N = 7
SYMMETRIC = [
    (U.BFGS(), formulas.bfgs),
    (U.DFP(), formulas.dfp),
    (U.SR1(), formulas.sr1),
    (U.FletcherSwitch(), formulas.switch),
    (U.SSBFGS(), formulas.ssbfgs),
    (U.SSBroyden(), formulas.ssbroyden),
    (U.Pearson(4), formulas.dfp),
    (U.Shanno(np.inf), formulas.bfgs),
    (U.Greenstadt("inverse"), lambda H, s, y: formulas.greenstadt(H, s, y, H)),
    (U.Greenstadt("identity"), partial(formulas.greenstadt, M=np.eye(N))),
    (U.Greenstadt(spd(N, 5)), partial(formulas.greenstadt, M=spd(N, 5))),
    *[(U.Broyden(v), partial(formulas.broyden, beta=v)) for v in (-0.1, 0, 0.7)],
    *[(U.Shanno(v), partial(formulas.shanno, tau=v)) for v in (0, 0.4, 1, 3)],
    *[(U.Goldfarb(v), partial(formulas.goldfarb, gamma=v)) for v in (0, 0.3, 1)],
    *[(U.Fletcher(v), partial(formulas.fletcher, phi=v)) for v in (-0.2, 0.5, 2)],
    *[(U.ConvexClass(v), partial(formulas.convex, theta=v)) for v in (0, 0.3, 1, 1.5)],
]
HUANG = [
    (U.Huang(1.7, 0.3, 1, -0.4, 2), (1.7, 0.3, 1, -0.4, 2)),
    (U.Pearson(1), (0, 0, 0, 0, 1)),
    (U.Pearson(2), (1, 1, 0, 1, 0)),
    (U.Pearson(3), (1, 0, 1, 0, 1)),
]


def sample(seed):
    rng = np.random.default_rng(seed)
    s = rng.normal(size=N)
    return spd(N, seed) * 10 ** rng.uniform(-2, 0), s, spd(N, seed + 99) @ s


@pytest.mark.parametrize(("update", "formula"), SYMMETRIC, ids=[repr(u)[:30] for u, _ in SYMMETRIC])
@over_seeds(10)
def test_formula_secant_equation_and_symmetry(update, formula, seed):
    H, s, y = sample(seed)
    before = H.copy()
    new = update.apply(H, s, y)
    assert_close(new, formula(H, s, y))
    assert_close(new @ y, s)
    assert np.array_equal(new, new.T)
    assert np.array_equal(H, before)


@pytest.mark.parametrize(("update", "constants"), HUANG)
def test_huang_and_pearson_on_a_nonsymmetric_matrix(update, constants):
    H, s, y = sample(1)
    H += np.triu(H, 1) / 3
    assert_close(update.apply(H, s, y), formulas.huang(H, s, y, *constants))


@pytest.mark.parametrize("reduced", [False, True])
def test_adachi_follows_the_thesis(reduced):
    mixes, fun, R = [(1, 0.3), (0.5, 1), (0.2, 1), (1, 1)], Convex(N), spd(N, 3) / 20
    result, X, G = path(
        fun, fun.x0, method=U.Adachi(*mixes, reduced), hess_inv0=R, maxiter=4, scaling="none"
    )
    pairs = zip(np.diff(X, axis=0), np.diff(G, axis=0))
    assert_close(result.hess_inv, formulas.adachi(R, pairs, mixes, reduced))


@pytest.mark.parametrize(
    "update", [U.BFGS(), U.DFP(), U.ConvexClass(0.4), U.SSBFGS(), U.SSBroyden(), U.Fletcher(5)]
)
@over_seeds(30)
def test_definiteness_is_kept(update, seed):
    assert np.linalg.eigvalsh(update.apply(*sample(seed)))[0] > 0


def test_table_iv_equivalences():
    H, s, y = sample(2)
    beta, sy, yHy = 0.013, s @ y, y @ H @ y
    same = [
        U.Shanno(1 + beta * yHy / (1 - beta * sy)),
        U.Goldfarb((1 - beta * sy) * yHy / (yHy + sy)),
        U.Fletcher(beta * sy),
        U.Fletcher(lambda step: beta * step.sy),
    ]
    for update in same:
        assert_close(update.apply(H, s, y), U.Broyden(beta).apply(H, s, y))
    assert_close(U.Broyden(1 / sy).apply(H, s, y), formulas.bfgs(H, s, y))
    assert_close(U.Goldfarb(yHy / (yHy + sy)).apply(H, s, y), formulas.dfp(H, s, y))


def test_definiteness_is_lost_at_the_critical_parameter():
    H, s, y = sample(3)
    critical = 1 / (1 - (s @ np.linalg.solve(H, s)) * (y @ H @ y) / (s @ y) ** 2)
    above, at, below = (
        np.linalg.eigvalsh(U.Fletcher(critical * k).apply(H, s, y))[0] for k in (0.99, 1, 1.01)
    )
    assert below < -1e-8 < at < 1e-8 < above


@pytest.mark.parametrize("form", ["inverse", "cholesky", "direct", "compact"])
@pytest.mark.parametrize("phi", [-50.0, lambda t: 1 / (1 - t.sBs * t.yHy / t.sy**2)])
def test_a_singular_parameter_is_handled_and_reported(form, phi):
    fun = Convex(N)
    result = qn.minimize(fun, fun.x0, jac=True, method=U.Fletcher(phi), form=form)
    assert result.success and result.nsafeguard > 0 and "safeguard" in result.message
    assert result.x == pytest.approx(fun.solution, abs=1e-4)
    assert np.linalg.eigvalsh(result.hess_inv)[0] > 0


def test_a_callable_is_asked_at_each_step():
    fun, steps = Convex(N), []
    result, X, G = path(fun, fun.x0, method=U.ConvexClass(lambda t: steps.append(t) or 0.5))
    assert [step.nit for step in steps] == list(range(result.nit))
    assert_close([step.sy for step in steps], np.sum(np.diff(X, axis=0) * np.diff(G, axis=0), 1))
    assert np.array_equal(X, path(fun, fun.x0, method=U.ConvexClass(0.5))[1])


@pytest.mark.parametrize("curvature", [1e17, 1e50, 1e-17])
def test_a_badly_scaled_matrix_does_not_cancel(curvature):
    H = U.BFGS().apply([[1.0]], [0.3], [0.3 * curvature])
    assert H[0, 0] == pytest.approx(1 / curvature, rel=1e-9, abs=0)


@pytest.mark.parametrize("update", [u for u, _ in SYMMETRIC + HUANG], ids=lambda v: repr(v)[:30])
def test_updates_are_values(update):
    assert pickle.loads(pickle.dumps(update)) == update == eval(repr(update), vars(U))
    assert hash(update) == hash(pickle.loads(pickle.dumps(update)))
    with pytest.raises(AttributeError):
        update.phi = 1


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: U.Broyden(np.nan), "beta"),
        (lambda: U.Pearson(5), "variant"),
        (lambda: U.Huang(1, 0, 0, 1, 0), "gamma1"),
        (lambda: U.Greenstadt([[1, 2], [2, 1]]), "positive definite"),
        (lambda: U.Adachi((0, 0), (1, 0), (1, 0), (1, 0)), "b1"),
        (lambda: U.BFGS().apply(np.eye(2), [1, 0], [0, 1]), "denominator"),
        (lambda: U.BFGS().apply(np.eye(3), [1, 0], [1, 1]), "shapes"),
    ],
)
def test_bad_arguments(make, message):
    with pytest.raises(ValueError, match=message):
        make()
