"""Griewank's example: a two-point boundary-value problem by the box scheme.

Bratu's equation u'' = -exp(u), u(0) = u(1) = 0, is the system (u, v)' = (v, -exp(u)). On each
interval the box scheme asks that w[i+1] - w[i] = h f((w[i] + w[i+1]) / 2). That has the form
Ax + F(Sx) = 0, where A holds the differences and the boundary conditions.
"""

import numpy as np
from scipy import sparse

import qnfast as qn

INTERVALS = 50
h, n = 1 / INTERVALS, 2 * (INTERVALS + 1)  # x is u0, v0, u1, v1, ...

eye = sparse.csr_array(np.eye(n))
A = sparse.vstack([eye[2:] - eye[:-2], eye[[0, n - 2]]])
S = (eye[2:] + eye[:-2]) / 2  # the midpoints


def element(w: np.ndarray) -> np.ndarray:
    return -h * np.array([w[1], -np.exp(w[0])])


def residual(x: np.ndarray) -> np.ndarray:
    return A @ x + np.r_[element((S @ x).reshape(-1, 2).T).T.flat, 0, 0]


elements = [(element, S[i : i + 2], [i, i + 1]) for i in range(0, n - 2, 2)]
pattern = abs(A) + sparse.vstack(
    [sparse.csr_array(np.kron(np.eye(INTERVALS), np.ones((2, 2)))) @ S, sparse.csr_array((2, n))]
)

# All three start from the known linear part, and never take a difference.
paper = {"x0": np.zeros(n), "restart": False, "tol": 1e-10}
results = [
    qn.root(A, elements=elements, jac0=0, **paper),
    qn.root(residual, jac_sparsity=pattern, jac0=A, **paper),
    qn.root(residual, method="broyden1", jac0=A, **paper),
]

theta = qn.root(lambda t: t - np.sqrt(2) * np.cosh(t / 4), [1.0]).x[0]
t = np.linspace(0, 1, INTERVALS + 1)
exact = -2 * np.log(np.cosh((t - 0.5) * theta / 2) / np.cosh(theta / 4))
print("update       iterations  evaluations  error in u")
for result in results:
    error = np.abs(result.x[::2] - exact).max()
    print(f"{result.method:<12} {result.nit:>10} {result.nfev:>12} {error:>11.1e}")
    assert result.success and error < h**2 / 10
