"""`root`: Griewank's theorems, the least-change updates, and the arguments."""

import itertools

import numpy as np
import pytest
from roots.systems import band, monotone, tridiagonal
from scipy import optimize, sparse
from support import NOT_FINITE_IN_PLACES, Recorder, assert_close

import qnfast as qn
from asv_bench.suite.matrices import bands, eye
from qnfast import Reason

N = 8
X0 = -np.ones(N)
BAND = np.abs(np.subtract.outer(range(N), range(N))) <= 1
pytestmark = NOT_FINITE_IN_PLACES


METHODS = {
    "broyden1": {},
    "broyden2": {},
    "psb": {},
    "schubert": {"jac_sparsity": sparse.csr_array(BAND)},
}
FIRST = {
    "I": 1,
    "-I": -np.eye(N),
    "0": 0,
    "random": np.random.default_rng(0).normal(size=(N, N)),
    "rank 1": np.ones((N, N)),
}


def assert_is_root(result, fun):
    assert result.success and np.abs(fun(result.x)).max() <= 1e-8


@pytest.mark.parametrize("first", FIRST)
@pytest.mark.parametrize("method", ["broyden1", "psb", "schubert"])
def test_the_papers_method_converges_from_any_matrix(method, first):
    result = qn.root(
        monotone,
        X0,
        method=method,
        jac0=FIRST[first],
        restart=False,
        tol=1e-11,
        trace=True,
        **METHODS[method],
    )
    norms = result.trace["fun"]
    assert result.success and result.njev == 0 and np.abs(monotone(result.x)).max() <= 1e-11
    assert np.all(np.diff(norms) <= 0)
    assert np.all(result.trace["alpha"][-3:] == 1) and norms[-1] / norms[-5] < 0.02


def test_steps_can_be_negative():
    result = qn.root(monotone, X0, jac0=-1, restart=False, trace=True, maxiter=1)
    assert result.trace["alpha"][1] < 0


def least_change(B, s, y, basis):
    """The nearest matrix to B, along an orthonormal basis, that maps s to y."""
    weights = np.linalg.lstsq(np.array([E @ s for E in basis]).T, y - B @ s, rcond=None)[0]
    return B + np.tensordot(weights, basis, 1)


@pytest.mark.parametrize("method", METHODS)
def test_each_update_is_the_least_change_in_its_subspace(method):
    units = np.eye(N * N).reshape(-1, N, N)
    basis = {
        "psb": [(E + E.T) / np.linalg.norm(E + E.T) for E in units if np.tril(E).any()],
        "schubert": [E for E in units if (E * BAND).any()],
    }.get(method, units)
    B, points = 4.0 * np.eye(N) - BAND, [X0]
    result = qn.root(
        tridiagonal,
        X0,
        method=method,
        jac0=B,
        restart=False,
        maxiter=3,
        trace=True,
        callback=lambda x, g: points.append(x),
        **METHODS[method],
    )
    for (x, new), alpha in zip(itertools.pairwise(points), result.trace["alpha"][1:]):
        s, y = new - x, tridiagonal(new) - tridiagonal(x)
        assert_close(B @ s, -alpha * tridiagonal(x))
        if method == "broyden2":
            B = np.linalg.inv(least_change(np.linalg.inv(B), y, s, basis))
        else:
            B = least_change(B, s, y, basis)
    assert_close(sparse.csr_array(result.jac).toarray(), B)
    assert_close(result.jac @ s, y)


@pytest.mark.parametrize("method", ["broyden1", "broyden2"])
def test_limited_rank_is_the_dense_method_until_it_is_full(method):
    dense, limited = (
        qn.root(tridiagonal, X0, method=method, jac0=6, restart=False, maxiter=6, max_rank=rank).x
        for rank in (None, 6)
    )
    assert_close(limited, dense)
    assert_is_root(qn.root(tridiagonal, -np.ones(300), method=method, max_rank=5), tridiagonal)


@pytest.mark.parametrize("method", ["broyden1", "anderson"])
@pytest.mark.parametrize("jac0", [np.eye(2), eye(2)], ids=["dense", "sparse"])
def test_a_limited_form_goes_on_from_a_poor_first_matrix(method, jac0):
    result = qn.root(lambda x: x**2 - 4, [1.0, 30.0], method=method, jac0=jac0, max_rank=2)
    assert result.success and np.abs(result.x) == pytest.approx([2, 2])
    assert qn.root(lambda x: x**2 + 4, [1.0, 30.0], method=method, jac0=jac0, max_rank=2).njev


def test_a_large_system_needs_no_options():
    result = qn.root(monotone, np.zeros(20_000))
    assert_is_root(result, monotone)
    assert result.nfev < 100


def test_a_pattern_colours_the_differences():
    n = 5000
    pattern = band(n)
    result = qn.root(tridiagonal, -np.ones(n), jac_sparsity=pattern)
    assert_is_root(result, tridiagonal)
    assert result.method == "schubert" and result.nfev <= 30
    order = np.random.default_rng(0).permutation(n)  # no longer a band
    shuffled = qn.root(
        lambda x: tridiagonal(x)[order], -np.ones(n), jac_sparsity=sparse.csr_array(pattern)[order]
    )
    assert_close(shuffled.x, result.x, 1e-7)


@pytest.mark.parametrize("wrap", [np.array, sparse.csc_array])
def test_the_users_jacobian(wrap):
    def jac(x):
        return wrap(np.diag(3 - 4 * x) - np.eye(N, k=-1) - 2 * np.eye(N, k=1))

    apart = qn.root(tridiagonal, X0, jac=jac)
    together = qn.root(lambda x: (tridiagonal(x), jac(x)), X0, jac=True)
    assert_is_root(apart, tridiagonal)
    assert apart.nfev == apart.nit + 1 and np.array_equal(apart.x, together.x)


def test_each_element_has_its_own_secant_equation():
    def element(z):
        return [np.tanh(z[0] * z[1]), 0.1 * z[0] ** 3]

    elements = [(element, [k, k + 1], [k, k + 1]) for k in range(N - 1)]
    step = qn.root(4 * np.eye(N), X0, elements=elements, jac0=0, restart=False, maxiter=1)
    expected, s = 4 * np.eye(N), step.x - X0
    for k in range(N - 1):
        part = slice(k, k + 2)
        y = np.subtract(element(step.x[part]), element(X0[part]))
        expected[part, part] += np.outer(y, s[part]) / (s[part] @ s[part])
    assert_close(step.jac.toarray(), expected)
    assert qn.root(4 * np.eye(N), X0, elements=elements).x == pytest.approx(np.zeros(N), abs=1e-7)


@pytest.mark.parametrize("restart", [True, False])
def test_nan_is_outside_the_domain(restart):
    result = qn.root(lambda x: np.log(x) + 3, [5.0, 0.5], restart=restart)
    assert result.success and result.x == pytest.approx([np.exp(-3)] * 2)


@pytest.mark.parametrize(
    ("fun", "x0"),
    [
        (lambda x: [10 * (x[1] - x[0] ** 2), 1 - x[0]], [-1.2, 1]),
        (lambda x: [x[0] ** 2 - 1, x[0] * x[1] - 2], [0, 0]),  # the Jacobian is zero there
        (lambda x: [1e4 * x[0] * x[1] - 1, np.exp(-x).sum() - 1.0001], [0, 1]),
        (
            lambda x: [x[0] + 10 * x[1], x[2] - x[3], (x[1] - 2 * x[2]) ** 2, (x[0] - x[3]) ** 2],
            [3, -1, 0, 1],
        ),
    ],
)
def test_singular_and_badly_scaled_jacobians(fun, x0):
    result = qn.root(fun, x0, trace=True)
    assert_is_root(result, fun)
    assert np.all(np.diff(result.trace["fun"]) <= 0)


def test_small_units_are_no_success():
    assert qn.root(lambda x: 1e-30 * (x**2 - 4), [1.0]).x == pytest.approx([2])
    assert_is_root(qn.root(lambda x: x**2 - 2, [np.sqrt(2)]), lambda x: x**2 - 2)


def test_a_local_minimum_is_reported_promptly():
    fun = Recorder(lambda x: x**2 + 1)
    result = qn.root(fun, [2.0])
    assert (result.reason, result.status) == (Reason.LOCAL_MINIMUM, 2) and result.nfev < 100
    assert result.fun == min(fun.values) and "local minimum" in result.message


def test_limits_callbacks_and_exceptions():
    for maxfun in range(1, 14):
        fun = Recorder(tridiagonal)
        result = qn.root(fun, X0, maxfun=maxfun)
        assert result.status == 1 and len(fun.points) == result.nfev == maxfun
        assert np.array_equal(result.fun, tridiagonal(result.x))
    assert qn.root(tridiagonal, X0, callback=lambda x, g: next(iter(()))).status == 99
    assert qn.root(lambda x: x * np.nan, X0).status == 3
    with pytest.raises(ZeroDivisionError) as caught:
        qn.root(tridiagonal, X0, callback=lambda x, g: 1 / 0)
    assert caught.value.qnfast_result.nit == 1


def test_scipys_options():
    loose = qn.root(tridiagonal, X0, options={"fatol": 1e-2, "jac_options": {"alpha": -0.2}})
    assert loose.success and 1e-6 < np.abs(loose.fun).max() <= 1e-2
    assert np.abs(qn.root(tridiagonal, X0, ftol=1e-12).fun).max() <= 3e-12
    assert qn.root(tridiagonal, X0, xatol=1e-11, trace=True).trace["step"][-1] <= 1e-11


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"fun": lambda x: x[:3]}, "3 equations for the 8 variables"),
        ({"jac0": np.eye(3)}, "jac0 has shape"),
        ({"jac_sparsity": np.eye(3)}, "jac_sparsity has shape"),
        ({"method": "schubert"}, "needs jac_sparsity"),
        ({"method": "partitioned"}, "elements"),
        ({"method": "psb", "max_rank": 3}, "max_rank"),
        ({"x_scale": -1}, "x_scale must be positive"),
        ({"bounds": [(1, 0)]}, "bounds at index 0"),
        ({"x0": [[1, 2], [3, np.nan]]}, r"x0\[1, 1\] is nan"),
        ({"method": "newton"}, "broyden1.*leave method out"),
        ({"fun": None, "elements": [(np.sin, [9], [0])]}, "indices from 0 to 7"),
        ({"x0": np.ones(10**6), "method": "broyden1"}, "max_rank"),
    ],
)
def test_errors(keywords, message):
    with pytest.raises(ValueError, match=message):
        qn.root(**{"fun": tridiagonal, "x0": X0} | keywords)


def test_large_units_are_no_failure():
    fun = Recorder(lambda x: 1e10 * (x**2 - 2))
    result = qn.root(fun, [1.0])
    assert result.success and result.x == pytest.approx([np.sqrt(2)], 1e-14) and not fun.repeats()
    assert qn.root(fun, [1.0], tol=1e-8).reason == Reason.PRECISION
    assert qn.root(lambda x: x - 1e12, [1.0]).x == pytest.approx([1e12], 1e-14)


@pytest.mark.parametrize("method", [None, "hybr", "broyden1", "broyden2", "anderson"])
def test_x0_of_any_shape(method):
    shape, target = (6,) if method in (None, "hybr") else (2, 3), np.arange(1.0, 7)
    fun = Recorder(
        lambda x: np.cbrt(target).reshape(shape) - x - 0.1 * (x**3 - target.reshape(shape))
    )
    box = optimize.Bounds(np.zeros((2, 3)), np.full((2, 3), 5))
    result = qn.root(fun, np.ones((2, 3)), method=method, bounds=box, x_scale=np.ones((2, 3)))
    assert result.success and result.x.shape == shape and result.fun.shape == (6,)
    assert_close(result.x.ravel(), np.cbrt(target), 1e-8)


def test_hybr_names_the_default():
    np.testing.assert_equal(qn.root(tridiagonal, X0, method="hybr"), qn.root(tridiagonal, X0))


@pytest.mark.parametrize("n", [5, 16, 17, 70])
def test_dense_factors_solve_as_numpy_does(n):
    A, b = np.random.default_rng(n).normal(size=(n, n)), np.arange(n)
    step = qn.root(lambda x: A @ x - b, np.zeros(n), jac0=A, restart=False, maxiter=1)
    assert_close(step.x, np.linalg.solve(A, b))


@pytest.mark.parametrize("offsets", [[0], [-1, 0], [0, 1], [-1, 0, 1], [-2, 0, 3], [-25, 0, 1]])
def test_sparse_factors_solve_as_numpy_does(offsets):
    rng, n = np.random.default_rng(0), 30
    A = bands(rng.uniform(1, 2, (len(offsets), n)), offsets, (n, n))
    b = A @ np.arange(1.0, n + 1)
    result = qn.root(lambda x: A @ x - b, np.ones(n), jac_sparsity=A, x_scale=n, maxiter=1)
    assert_close(result.x, np.arange(1.0, n + 1), 1e-4)
    assert_close(result.jac.toarray(), A.toarray(), 1e-5)
