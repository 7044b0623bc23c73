"""least_squares against linear algebra, optimality conditions and known solutions."""

import itertools

import numpy as np
import pytest
from scipy import optimize, sparse
from scipy.sparse.linalg import aslinearoperator
from support import WITH_AND_WITHOUT, over_seeds

import qnfast as qn
from asv_bench.suite.matrices import diagonal, eye

RHO = {
    "soft_l1": lambda z: 2 * (np.sqrt(1 + z) - 1),
    "huber": lambda z: np.where(z.real <= 1, z, 2 * np.sqrt(z) - 1),
    "cauchy": lambda z: np.log(1 + z),
    "arctan": np.arctan,
}


def linear(A, b, x0, exact=False, form=np.asarray, **keywords):
    jac = (lambda x: form(A)) if exact else "2-point"
    return qn.least_squares(lambda x: A @ x - b, x0, jac, **keywords)


@WITH_AND_WITHOUT
@pytest.mark.parametrize("condition", [1, 1e4, 1e8, 1e11])
@over_seeds(10)
def test_linear_problems(condition, exact, seed):
    rng = np.random.default_rng(seed)
    m, n = sorted(rng.integers(2, 40, 2), reverse=True)
    U, V = (np.linalg.qr(rng.normal(size=(k, n)))[0] for k in (m, n))
    A = U * np.geomspace(1, condition, n) @ V * 10 ** rng.uniform(-2, 2, n)
    b = A @ rng.normal(size=n) + rng.normal(size=m)
    result = linear(A, b, np.ones(n), exact)
    rounding = np.finfo(float).eps * np.linalg.norm(np.abs(A) @ np.abs(result.x))
    assert result.success and np.linalg.norm(U.T @ result.fun) < 1e-3 + 300 * rounding


@pytest.mark.parametrize(
    ("form", "seed"),
    [
        *itertools.product([None, np.asarray], range(25)),
        *itertools.product([sparse.csr_array, aslinearoperator], range(5)),
    ],
)
def test_bounds_against_an_active_set_method(form, monkeypatch, seed):
    monkeypatch.setattr("qnfast._problems.fit_plan.DENSE_UP_TO", 0)
    rng = np.random.default_rng(seed)
    n = rng.integers(1, 25)
    A, b = rng.normal(size=(n + 3, n)) + rng.uniform(0, 3), 3 * rng.normal(size=n + 3)
    lower, upper = -rng.choice([0, 0.3, np.inf], n), rng.choice([0.1, 1, np.inf], n)
    expected = optimize.lsq_linear(A, b, (lower, upper), "bvls", tol=1e-14, max_iter=1000)
    result = linear(A, b, np.zeros(n), form is not None, form, bounds=(lower, upper))
    assert result.success and result.x == pytest.approx(expected.x, abs=1e-4)
    assert np.array_equal(result.active_mask, expected.active_mask) and result.optimality < 1e-2


@WITH_AND_WITHOUT
@pytest.mark.parametrize("loss", RHO)
@over_seeds(10)
def test_robust_losses(loss, exact, seed):
    def cost(x):
        return np.sum(0.04 * RHO[loss](((A @ x - b) / 0.2) ** 2)) / 2

    rng = np.random.default_rng(seed)
    A = np.c_[np.ones(60), rng.normal(size=(60, 2))]
    b = A @ [1, 2, 3] + rng.normal(0, 0.1, 60) + 30 * (rng.random(60) < 0.15)
    result = linear(A, b, [0.5, 1.5, 2.5], exact, loss=loss, f_scale=0.2)
    slopes = np.array([cost(result.x + 1e-30j * e).imag * 1e30 for e in np.eye(3)])
    assert result.success and result.x == pytest.approx([1, 2, 3], abs=0.15)
    assert result.cost == pytest.approx(cost(result.x)) and np.abs(slopes).max() < 2e-3
    assert result.fun == pytest.approx(A @ result.x - b)
    assert result.grad == pytest.approx(slopes, abs=1e-5)


def test_a_callable_loss():
    def shifted_cauchy(z):
        return [np.log1p(z) - 3, 1 / (1 + z), -1 / (1 + z) ** 2]

    b = np.array([1, 1.2, 0.9, 40])
    given, named = (linear(np.ones((4, 1)), b, [0.0], loss=k) for k in (shifted_cauchy, "cauchy"))
    assert given.x == pytest.approx(named.x) and given.cost == pytest.approx(named.cost - 6)
    assert given.jac == pytest.approx(named.jac, abs=1e-6)


@pytest.mark.parametrize("offset", [0, 1e6])
@over_seeds(5)
def test_a_loss_with_constants_for_each_point(seed, offset):
    """The likelihood of Cauchy errors, each with its own width, on all rows but the first five."""
    rng = np.random.default_rng(seed)
    m = 20 * 3**seed
    A, c = rng.normal(size=(m, 2)), rng.uniform(0.01, 2, m - 5)
    b = A @ [1, 2] + rng.normal(0, 0.1, m)

    def loss(z):
        u = c + z[5:]
        return np.c_[[z[:5], [1] * 5, [0] * 5], [offset + np.log(u), 1 / u, -1 / u**2]]

    result = linear(A, b, [0.9, 2.1], loss=loss)
    rho = loss(result.fun**2)
    assert result.success and result.cost == pytest.approx(rho[0].sum() / 2)
    assert np.abs(rho[1] * result.fun @ A).max() < 1e-4 * m


def test_the_secant_term_serves_a_large_residual():
    """On Brown and Dennis's problem, Gauss-Newton steps alone take hundreds."""
    t = np.arange(1, 21) / 5

    def fun(x):
        return (x[0] + t * x[1] - np.exp(t)) ** 2 + (x[2] + x[3] * np.sin(t) - np.cos(t)) ** 2

    result = qn.least_squares(fun, [25, 5, -5, -1])
    assert result.success and 2 * result.cost == pytest.approx(85822.2016) and result.nit < 30


@pytest.mark.parametrize("jac", ["2-point", "cs"])
@pytest.mark.parametrize(
    ("fun", "x0", "cost"),
    [
        (lambda x: x**2 - 1, [0.0], 0),
        (lambda x: [x[0] * x[1] + 2, x[0] + x[1]], [0.0, 0], 0),
        (lambda x: [x[0] ** 2 - 4, x[0] / 10], [0.0], 0.0199875),
        (lambda x: x**2 + 5, [2.0], 12.5),
        (lambda x: x**2, [1.0, 3], 0),
        (lambda x: np.exp(x) - 1, [1.0, -2], 0),
        (lambda x: [x @ x - 1], [3.0, 1, 2], 0),
        (lambda x: [x[0] - x[1], 1e-8 * (x[0] ** 2 - 4)], [1.0, 5], 0),
    ],
    ids=["maximum", "saddle", "axis", "no root", "singular", "at 0", "wide", "unlike weights"],
)
def test_awkward_points(fun, x0, cost, jac):
    result = qn.least_squares(fun, x0, jac)
    assert result.success and result.cost == pytest.approx(cost, rel=1e-7, abs=1e-26)


def test_noise_is_measured():
    A, rng = np.random.default_rng(0).normal(size=(30, 3)), np.random.default_rng(1)
    b = A @ [1, 2, 3] + rng.normal(0, 0.1, 30)
    for size in (1e-11, 1e-8, 1e-5):
        result = qn.least_squares(lambda x, k=size: A @ x - b + rng.normal(0, k, 30), np.ones(3))
        assert result.success and result.x == pytest.approx(np.linalg.pinv(A) @ b, abs=1e-3)
    assert not qn.least_squares(lambda x: A @ x - b + rng.normal(size=30), np.ones(3)).success


def test_a_variable_without_effect_is_named():
    with pytest.warns(optimize.OptimizeWarning, match=r"do not depend on x\[1\]"):
        result = qn.least_squares(lambda x: x[0] - [1, 2], [0.0, 5])
    assert result.success and result.without_effect == [1] and result.x == pytest.approx([1.5, 5])
    assert qn.least_squares(lambda x: np.floor(x / 10) - [1, 2], [5.0]).reason == qn.Reason.FLAT


@pytest.mark.parametrize("way", ["pattern", "sparse", "lsmr", "operator"])
def test_a_large_sparse_problem_with_a_full_row(way):
    n = 20_000 if way == "sparse" else 2000
    solution = 1 + 0.5 * np.sin(np.arange(n) / 50)

    def values(x):
        return np.r_[x**3 + np.roll(x, 1), np.diff(x), [] if way == "pattern" else x.mean()]

    def jacobian(x):
        shift, D = eye(n, k=-1) + eye(n, k=n - 1), eye(n - 1, n, 1)
        rows = [diagonal(3 * x**2) + shift, D - eye(n - 1, n), np.full((1, n), 1 / n)]
        J = sparse.vstack(rows[:2] if way == "pattern" else rows)
        return aslinearoperator(J) if way == "operator" else J

    given = {"jac_sparsity": jacobian(solution)} if way == "pattern" else {"jac": jacobian}
    result = qn.least_squares(
        lambda x: values(x) - values(solution),
        np.full(n, 2.0),
        tr_solver="lsmr" if way == "lsmr" else None,
        **given,
    )
    assert result.success and result.x == pytest.approx(solution, abs=1e-9) and result.nfev < 60
    assert result.jac @ solution == pytest.approx(jacobian(solution) @ solution, rel=1e-4, abs=1e-5)


def test_a_small_problem_with_a_pattern_has_a_sparse_jac():
    result = qn.least_squares(lambda x: x**2 - [1, 4], [3.0, 3], jac_sparsity=np.eye(2))
    assert result.jac.toarray() == pytest.approx(np.diag([2, 4]), rel=1e-3)


def rosenbrock(x, steep=10):
    return np.array([steep * (x[1] - x[0] ** 2), 1 - x[0], 0.1 * x[1]])


def test_tolerances():
    def solved(**keywords):
        return qn.least_squares(rosenbrock, [-1.2, 1], "cs", **keywords)

    default, tight = solved(), solved(ftol=None)
    assert tight.optimality < 1e-11 and default.x == pytest.approx(tight.x, rel=1e-6)
    for status, name in enumerate(("gtol", "ftol", "xtol"), 1):
        loose = solved(**{name: 0.05})
        assert loose.status == status and loose.nfev < default.nfev
        assert loose.x == pytest.approx(tight.x, rel=0.05)


def test_max_nfev_leaves_out_differences():
    result = qn.least_squares(rosenbrock, [-1.2, 1], max_nfev=1)
    assert (result.status, result.nfev, result.success) == (0, 3, False)
    assert result.jac == pytest.approx(np.array([[24, 10], [-1, 0], [0, 0.1]]))


def test_arguments_callbacks_and_output(capsys):
    seen = []

    def stop_at_two(intermediate_result):
        seen.append(intermediate_result.cost)
        if intermediate_result.nit == 2:
            raise StopIteration

    result = qn.least_squares(
        rosenbrock, [-1.2, 1], kwargs={"steep": 3}, callback=stop_at_two, verbose=2, trace=True
    )
    assert result.status == -2 and seen == list(result.trace["fun"][1:]) and seen[1] == result.cost
    assert capsys.readouterr().out.count("iteration") == 2
    plain = qn.least_squares(rosenbrock, [-1.2, 1], args=[3])
    assert np.array_equal(
        plain.x, qn.least_squares(rosenbrock, [-1.2, 1], args=(3,), workers=map).x
    )


@pytest.mark.parametrize(
    ("given", "error", "said"),
    [
        ({"fun": lambda x: np.eye(2)}, ValueError, r"a vector, not the shape \(2, 2\)"),
        ({"fun": lambda x: []}, ValueError, "no residuals"),
        (
            {"fun": lambda x: np.ones(2 + (x[0] != 1))},
            ValueError,
            "3 residuals, but there must be 2",
        ),
        ({"jac": lambda x: np.eye(2)}, ValueError, r"jac has shape \(2, 2\), but needs \(3, 2\)"),
        ({"jac": "4-point"}, ValueError, "jac must be one of"),
        ({"jac_sparsity": np.eye(2)}, ValueError, "jac_sparsity has shape"),
        ({"method": "bfgs"}, ValueError, "method must be one of"),
        ({"loss": lambda z: z}, ValueError, r"loss must return the shape \(3, 3\)"),
        (
            {"loss": lambda z: [np.log(z), 1 / z, -(z**-2)], "x0": [0.9, 1]},
            ValueError,
            "least at 0",
        ),
        ({"f_scale": 0}, ValueError, "f_scale must be positive"),
        ({"x_scale": [1, 0]}, ValueError, "x_scale must be positive"),
        ({"bounds": (2, 3)}, ValueError, r"x0\[0\] is 1.0, which is outside"),
        ({"bounds": (3, 2)}, ValueError, "admit no value"),
        ({"m": 4}, ValueError, "3 residuals, but m is 4"),
    ],
)
def test_bad_input_is_named(given, error, said):
    with pytest.raises(error, match=said):
        qn.least_squares(**{"fun": rosenbrock, "x0": [1.0, 2]} | given)


def test_the_trace_gives_each_step_in_the_units_of_x():
    points = [np.array([-1.2, 1])]
    result = qn.least_squares(rosenbrock, points[0], callback=points.append, trace=True)
    steps = np.abs(np.diff(points, axis=0)).max(axis=1)
    np.testing.assert_allclose(result.trace["step"], [0, *steps], rtol=1e-12)
