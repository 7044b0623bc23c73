"""An image or a table of variables is passed as it is. The oracle is the run on the flat x."""

import io
import pickle

import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint
from support import finish

import qnfast as qn

SHAPE = (4, 3)
TARGET = np.arange(12.0).reshape(SHAPE) / 6 - 0.5
WEIGHTS = np.linspace(1, 9, 12).reshape(SHAPE)
X0 = np.full(SHAPE, 0.25)


def value(x):
    assert x.shape == SHAPE
    return np.sum(WEIGHTS * np.cosh(x - TARGET))


def gradient(x):
    return WEIGHTS * np.sinh(x - TARGET)


def both(x):
    return value(x), gradient(x)


def flat_both(x):
    return value(x.reshape(SHAPE)), gradient(x.reshape(SHAPE)).ravel()


COLUMNS = np.array([0.3, 0.6, 2.0])
UPPER = np.tile(COLUMNS, 4)
PAIRS = np.c_[np.zeros(12), UPPER]


@pytest.mark.parametrize(
    ("shaped", "flat"),
    [
        ({}, {}),
        ({"bounds": Bounds(0, COLUMNS)}, {"bounds": PAIRS}),
        ({"bounds": Bounds(0, UPPER.reshape(SHAPE))}, {"bounds": PAIRS}),
        ({"bounds": Bounds(0, UPPER)}, {"bounds": PAIRS}),
        ({"bounds": PAIRS.reshape(4, 3, 2)}, {"bounds": PAIRS}),
        ({"bounds": PAIRS.tolist()}, {"bounds": PAIRS}),
        ({"x_scale": COLUMNS}, {"x_scale": UPPER}),
        ({"max_step": COLUMNS / 10}, {"max_step": UPPER / 10}),
        ({"hess_inv0": 1 / WEIGHTS}, {"hess_inv0": 1 / WEIGHTS.ravel()}),
        ({"preconditioner": lambda v: v / WEIGHTS}, {"preconditioner": lambda v: v / WEIGHTS.flat}),
    ],
)
def test_the_run_is_that_of_the_flat_x(shaped, flat):
    result = qn.minimize(both, X0, jac=True, **shaped)
    expected = qn.minimize(flat_both, X0.ravel(), jac=True, **flat)
    assert result.success and result.nfev == expected.nfev and result.hess_inv.shape == (12, 12)
    solution = np.clip(TARGET, 0, COLUMNS) if "bounds" in flat else TARGET
    assert result.x == pytest.approx(solution, abs=1e-3)
    for name in {"x", "jac", "active_mask"} & expected.keys():
        assert np.array_equal(result[name], expected[name].reshape(SHAPE))


def data_frame(table):
    return pytest.importorskip("pandas").DataFrame(table)


@pytest.mark.parametrize("hold", [np.asfortranarray, data_frame, np.ndarray.tolist, np.float32])
@pytest.mark.parametrize("jac", [None, "cs", gradient])
def test_any_table_and_any_gradient(hold, jac):
    result = qn.minimize(value, hold(TARGET[::-1]), jac=jac)
    assert result.success and result.x == pytest.approx(TARGET, abs=1e-3)


def test_workers_get_the_shape():
    assert qn.minimize(value, X0, workers=map).x == pytest.approx(TARGET, abs=1e-3)


def test_observers_get_the_shape():
    seen = []
    result = qn.minimize(both, X0, jac=True, callback=seen.append, return_all=True)
    assert np.array_equal(seen, result.allvecs[1:]) and np.array_equal(seen[-1], result.x)


def test_an_exception_carries_the_shape():
    with pytest.raises(ZeroDivisionError) as caught:
        qn.minimize(both, X0, jac=True, callback=lambda x: 1 / 0)
    assert caught.value.qnfast_result.x.shape == SHAPE


def first_row(x):
    return x[0].sum()


def slope_of_first_row(x):
    return np.outer([1, 0, 0, 0], np.ones_like(x[0]))


FIRST_ROW = LinearConstraint(np.repeat([1, 0, 0, 0], 3), 0, 0)


@pytest.mark.parametrize("jac", [None, slope_of_first_row, lambda x: FIRST_ROW.A])
def test_constraints_get_the_shape(jac):
    row = {"type": "eq", "fun": first_row, "jac": jac}
    result = qn.minimize(both, X0, jac=True, constraints=row)
    expected = qn.minimize(flat_both, X0.ravel(), jac=True, constraints=FIRST_ROW)
    assert result.success and result.x == pytest.approx(expected.x.reshape(SHAPE), abs=1e-4)


@pytest.mark.parametrize("constraints", [(), {"type": "eq", "fun": first_row}])
def test_a_saved_solver_keeps_the_shape(constraints):
    solver, file = qn.Solver(X0, constraints=constraints), io.BytesIO()
    solver.tell(*both(solver.ask()))
    solver.save(file)
    file.seek(0)
    expected = qn.minimize(both, X0, jac=True, constraints=constraints)
    for resumed in (qn.Solver.load(file, constraints), pickle.loads(pickle.dumps(solver))):
        assert np.array_equal(finish(resumed, both).x, expected.x)


def test_the_checks_take_the_shape():
    assert qn.check_gradient(both, X0)
    covariance = qn.covariance(value, qn.minimize(both, X0, jac=True), jac=gradient)
    assert covariance == pytest.approx(np.diag(1 / WEIGHTS.ravel()), abs=1e-5)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"jac": lambda x: gradient(x).T}, r"jac has shape \(3, 4\), but x has shape \(4, 3\)"),
        ({"bounds": Bounds(0, np.ones((3, 4)))}, r"bounds: shape \(3, 4\) does not fit"),
        ({"bounds": (-WEIGHTS, WEIGHTS)}, "bounds must be 12 .* pairs"),
        ({"x_scale": np.ones(4)}, r"x_scale: shape \(4,\) does not fit"),
    ],
)
def test_another_shape_is_refused(keywords, message):
    with pytest.raises(ValueError, match=message):
        qn.minimize(value, X0, **keywords)
