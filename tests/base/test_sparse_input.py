"""A sparse matrix with wrong indices is named, in any format and wherever one is taken."""

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import LinearConstraint, NonlinearConstraint

import qnfast as qn

N = 120
X0 = np.zeros(N)


def spoiled(form, part, value):
    matrix = sparse.coo_array(np.eye(N)).asformat(form)
    getattr(matrix, part)[-1] = value
    return matrix


def f(x):
    return x @ x + x.sum()


def g(x):
    return np.exp(x) - 1.5


USES = {
    "jac": lambda A: qn.least_squares(g, X0, lambda x: A),
    "jac_sparsity": lambda A: qn.least_squares(g, X0, jac_sparsity=A),
    "Jacobian": lambda A: qn.root(g, X0, jac=lambda x: A),
    "jac0": lambda A: qn.root(g, X0, jac0=A),
    "elements": lambda A: qn.root(None, X0, elements=[(g, A, range(N))]),
    "constraints.A": lambda A: qn.minimize(f, X0, constraints=LinearConstraint(A, 0)),
    "jac of constraints": lambda A: qn.minimize(
        f, X0, constraints=NonlinearConstraint(g, 0, 2, lambda x: A)
    ),
    "preconditioner": lambda A: qn.minimize(f, X0, preconditioner=A),
}


@pytest.mark.parametrize("name", USES)
@pytest.mark.parametrize(
    "fault",
    [
        *(
            (form, "indices", value)
            for form in ("csr", "csc", "bsr")
            for value in (10**9, -(10**9))
        ),
        ("csc", "indptr", 0),
        ("csr", "indptr", 10**9),
        ("coo", "row", 10**9),
        ("coo", "col", -(10**9)),
    ],
    ids=str,
)
def test_an_index_out_of_range(fault, name):
    with pytest.raises(ValueError, match=f"{name}.* is not a valid sparse matrix"):
        USES[name](spoiled(*fault))


@pytest.mark.parametrize("form", ["csr", "csc", "bsr", "coo", "dia", "lil", "dok"])
def test_each_format_is_read(form):
    A = sparse.coo_array(2 * np.eye(N, dtype=int) + np.eye(N, k=1, dtype=int)).asformat(form)
    assert A @ qn.least_squares(lambda x: A @ x - 1, X0, lambda x: A).x == pytest.approx(1)


@pytest.mark.filterwarnings(r"ignore:\w+_matrix is being replaced:DeprecationWarning")
@pytest.mark.parametrize("kind", ["csr_matrix", "csc_matrix", "dia_matrix"])
@pytest.mark.parametrize("name", USES)
def test_the_older_matrix_classes_act_as_arrays_do(name, kind):
    old, new = (USES[name](make(np.eye(N))) for make in (getattr(sparse, kind), sparse.csr_array))
    assert old.reason == new.reason and old.x == pytest.approx(new.x)
