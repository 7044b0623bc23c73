"""A constrained Solver resumes bit for bit in the rare phases of its run too."""

import pickle
from functools import partial

import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint

import qnfast as qn

TARGET = np.array([2.0, 1.0, -0.5])


def distance(x, error=0.0):
    return (x - TARGET) @ (x - TARGET), 2 * (x - TARGET) * (1 + error * np.arange(3))


def entropy(x):
    with np.errstate(all="ignore"):
        return x @ np.log(x) + x @ [0, 9, 30], np.log(x) + 1 + [0, 9, 30]


def saddle(x):
    return x @ (x * [1, -1, 2]), 2 * x * [1, -1, 2]


def one_norm(x):
    return np.abs(x).sum()


def folded_sum(x):
    return abs(x.sum() - 1)


def squares(x):
    return x @ x


CASES = {
    "cuts": (distance, [0.1, 0.2, 0.3], NonlinearConstraint(one_norm, 0, 1)),
    "a fold": (distance, [0.1, 0.2, 0.3], NonlinearConstraint(folded_sum, 0, 0)),
    "restoration": (distance, [0.1, 0.2, 0.3], NonlinearConstraint(squares, -1, -1)),
    "edges": (entropy, [0.3, 0.3, 0.4], NonlinearConstraint(np.sum, 1, 1)),
    "a saddle": (saddle, [1.0, 0.0, 0.0], NonlinearConstraint(squares, 1, 1)),
    "a wrong gradient": (
        partial(distance, error=0.3),
        [0.1, 0.2, 0.3],
        NonlinearConstraint(squares, 0, 1),
    ),
}


def points(case, clone):
    fun, x0, constraint = CASES[case]
    solver, asked = qn.Solver(x0, constraints=constraint), []
    while not solver.done:
        asked.append(solver.ask())
        solver = clone(solver)
        solver.tell(*fun(asked[-1]))
    return np.array(asked), repr(solver.result())


@pytest.mark.parametrize("case", CASES)
def test_resuming_is_bit_for_bit(case):
    expected, reference = points(case, lambda solver: solver)
    actual, result = points(case, lambda solver: pickle.loads(pickle.dumps(solver)))
    assert np.array_equal(actual, expected) and result == reference
