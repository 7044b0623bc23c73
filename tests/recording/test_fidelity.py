"""Whether or not a batch records its function, the answers are the function's own."""

import ctypes
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from multiprocessing import get_context

import numpy as np
import pytest

import qnfast as qn

CENTRES = np.random.default_rng(0).uniform(-3, 3, (40, 2))
T = np.linspace(0, 4, 24)


def distance(x, centre):
    return np.sum((x - centre) ** 2)


def minima(f, data=CENTRES, **keywords):
    batch = qn.minimize_many(f, [0.0, 0.0], batch_args=data, **keywords)
    assert batch.success.all()
    return batch


def swallows(x, centre):
    try:
        beyond = max(float(x[0]) - 1, 0)
    except BaseException:
        beyond = 0
    return distance(x, centre) + beyond**2


def looks_at_the_type(x, centre):
    """The two agree at the start."""
    return distance(x, centre) + (max(x[0] - 1, 0) ** 2 if type(x) is np.ndarray else 0)


def reads_the_memory(x, centre):
    first = ctypes.c_double.from_address((x := np.ascontiguousarray(x)).ctypes.data).value
    return distance(x, centre) + max(first - 1, 0) ** 2


def keeps_a_second_name(x, centre):
    total = same = np.zeros(1)
    total += np.maximum(x[0] - 1, 0) ** 2
    return distance(x, centre) + same[0]


@pytest.mark.parametrize(
    ("f", "cause"),
    [
        (swallows, "float()"),
        (lambda x, c: distance(x, c) + (x[0] > 1 and (x[0] - 1) ** 2), "a branch"),
        (lambda x, c: distance(x, c) + cache(lambda a: max(a - 1, 0) ** 2)(x[0]), "hash"),
        (
            lambda x, c: distance(np.array(x, float), c) + np.maximum(x[0] - 1, 0) ** 2,
            "plain array",
        ),
        (reads_the_memory, "a pointer"),
        (looks_at_the_type, "values that differ"),
        (keeps_a_second_name, "a second name"),
    ],
)
@pytest.mark.parametrize("rows", [8, 40])
def test_a_penalty_that_a_recording_would_miss(f, cause, rows):
    batch, (first, second) = minima(f, CENTRES[:rows]), CENTRES[:rows].T
    assert batch.x == pytest.approx(np.c_[np.minimum(first, (first + 1) / 2), second], abs=1e-4)
    assert batch.derivatives == "differences" and cause in " ".join(repr(batch).split())
    with pytest.raises(ValueError, match="cannot record"):
        minima(f, jac="autodiff")


def test_nothing_is_kept_between_batches_and_constants_are_copied():
    shift = np.zeros(2)

    def f(x, centre):
        scratch = shift.copy()
        moved = x - scratch
        scratch[:] = 99
        return distance(moved, centre)

    for shift[0] in 0, 5:
        batch = minima(f)
        assert batch.derivatives == "autodiff" and batch.x == pytest.approx(CENTRES + shift)


def test_a_symbol_that_is_kept_acts_as_its_numbers():
    seen = []
    minima(lambda x, centre: seen.append(x) or distance(x, centre))
    assert np.array_equal(seen[1], [0, 0]) and float(seen[1][1] + 1) == 1
    assert np.array(seen).dtype == float and type(seen[-1]) is np.ndarray


def test_a_buffer_stays_the_functions_own():
    whole = np.zeros(3)
    parts = [whole[:2]]

    def f(x, centre):
        parts[0].fill(0)
        parts[0] += x - centre
        return whole @ whole

    assert minima(f).x == pytest.approx(CENTRES, abs=1e-5) and np.shares_memory(parts[0], whole)


def test_what_the_first_call_keeps_is_a_number():
    first = {}

    def f(x, centre):
        return distance(x, centre) / first.setdefault("f", distance(x, centre))

    assert minima(f).x == pytest.approx(CENTRES, abs=1e-5)


def test_a_branch_on_the_type_holds_in_a_row_that_no_sample_has():
    data = np.ones((200, 2))
    data[7] = -4

    def f(x, centre):
        return distance(x, np.maximum(centre, 0) if isinstance(centre, np.ndarray) else centre)

    assert minima(f, data).x[7] == pytest.approx([0, 0], abs=1e-5)


def test_a_special_case_at_the_start_holds_no_variable():
    def box_cox(z, power, a):
        return a * np.where(power == 0, np.log(z), (z**power - 1) / power)

    z = np.linspace(1, 5, 20)
    y = box_cox(z, 0.5, 2)
    assert qn.curve_fit_many(box_cox, z, [y], [0, 1]).x[0] == pytest.approx([0.5, 2], rel=1e-5)
    with pytest.raises(ValueError, match="a branch that changes"), np.errstate(invalid="ignore"):
        qn.curve_fit(box_cox, z, y, [0, 1], jac="autodiff")


def test_a_marker_is_found_among_singles():
    data = np.ones((200, 2), np.float32)
    data[7, 0] = -999.9
    batch = minima(lambda x, y: distance(x, np.where(y == -999.9, 1, y)), data)
    assert batch.derivatives == "autodiff" and batch.x == pytest.approx(np.ones((200, 2)))


@pytest.mark.parametrize("dtype", [np.uint8, np.int16, np.int64, np.float32, bool])
def test_data_keep_the_arithmetic_of_their_type(dtype):
    """In one row, which no sample holds, small integers wrap around."""
    data = np.ones((200, 2), dtype)
    data[7] = 200

    def f(x, y):
        return distance(x, (y * y + y) / 7)

    batch = minima(f, data)
    assert batch.derivatives == "autodiff"
    assert batch.x == pytest.approx((data * data + data) / 7, rel=1e-5)


def test_a_row_whose_exact_derivative_is_infinite_is_solved_by_differences():
    def f(x, centre):
        return distance(x, centre) - 1e-9 * np.sqrt(x[0])

    with np.errstate(invalid="ignore"):
        batch = minima(f, np.abs(CENTRES))
    assert batch.derivatives == "autodiff" and batch.x == pytest.approx(abs(CENTRES), abs=1e-4)


def test_derivatives_at_zero_and_in_a_branch_not_taken():
    def model(t, a, b, onset):
        return a * t**b + np.where(t > onset, np.sqrt(t - onset) ** 5, 0)

    fits = qn.curve_fit_many(model, T, [model(T + 0j, 2, 0.5, 1).real], [1, 1, 1.2], jac="autodiff")
    assert fits.x[0] == pytest.approx([2, 0.5, 1])


@pytest.mark.parametrize(
    ("f", "cause"),
    [
        (lambda x: sum(np.sin(x[0] + k) for k in range(10**4)), "more than 10000 operations"),
        (lambda x: sum(np.sum(np.ones(10**6) + (x[0] + k)) for k in range(99)), "numbers"),
    ],
)
def test_a_recording_that_is_too_large_is_given_up_at_once(f, cause):
    with pytest.raises(ValueError, match=cause):
        qn.minimize_many(f, [[0.0]], jac="autodiff")


def test_every_batch_records_and_differences_turn_that_off():
    def cubes(x, c):
        return x**3 + x - c**3 - c

    for solver in qn.root_many, qn.least_squares_many:
        for given in {}, {"vectorized": True}, {"jac": "2-point"}:
            batch = solver(cubes, [0.0, 0.0], batch_args=CENTRES, **given)
            assert batch.x == pytest.approx(CENTRES, abs=1e-6)
            assert batch.derivatives == ("differences" if "jac" in given else "autodiff")
    for given in {"method": "sr1"}, {"constraints": {"type": "ineq", "fun": lambda x: 9 - x[0]}}:
        batch = minima(distance, **given)
        assert batch.derivatives == "autodiff" and batch.x == pytest.approx(CENTRES, abs=1e-5)
    assert "the option eps" in repr(minima(distance, eps=1e-7))


def test_workers_record_for_themselves():
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        batch = minima(distance, executor=pool, chunksize=7)
        assert batch.derivatives == "autodiff" and np.array_equal(batch.x, minima(distance).x)
        assert "float()" in repr(minima(swallows, executor=pool, chunksize=20))


def test_a_wrong_number_of_residuals_is_the_same_error_as_ever():
    with pytest.raises(ValueError, match="returned 2 residuals, but there must be 50"):
        qn.least_squares_many(np.subtract, [0, 0], batch_args=CENTRES, m=50)


def test_the_covariance_of_a_batch_is_recorded_too():
    calls = []
    matrices = qn.covariance(
        lambda x, c: calls.append(1) or distance(x, c), minima(distance), batch_args=CENTRES
    )
    assert matrices == pytest.approx(np.tile(np.eye(2) / 2, (40, 1, 1))) and len(calls) < 40
