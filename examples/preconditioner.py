"""A nonlinear membrane on ever finer grids. With the inverse Laplacian as the preconditioner, the
number of iterations does not grow with the mesh."""

from collections.abc import Callable

import numpy as np
from scipy import fft

import qnfast as qn


def energy(x: np.ndarray, m: int) -> tuple[float, np.ndarray]:
    """The integral of |grad u|^2 / 2 + 25 u^4 - 30 u, for u = 0 on the edge of the unit square."""
    u, area = np.pad(x.reshape(m, m), 1), 1 / (m + 1) ** 2
    stretch = (4 * u[1:-1, 1:-1] - u[2:, 1:-1] - u[:-2, 1:-1] - u[1:-1, 2:] - u[1:-1, :-2]).ravel()
    f = np.sum(0.5 * x * stretch + area * (25 * x**4 - 30 * x))
    return f, stretch + area * (100 * x**3 - 30)


def inverse_laplacian(m: int) -> Callable[[np.ndarray], np.ndarray]:
    """Sine waves are its eigenvectors."""
    values = 2 - 2 * np.cos(np.pi * np.arange(1, m + 1) / (m + 1))
    spectrum = np.add.outer(values, values)
    return lambda v: fft.idstn(fft.dstn(v.reshape(m, m), 1) / spectrum, 1).ravel()


print("grid      iterations  without it")
counts = []
for m in (15, 31, 63, 127):
    problem = {"x0": np.zeros(m * m), "args": (m,), "jac": True, "gtol": 1e-4 / m**2}
    fast = qn.minimize(energy, preconditioner=inverse_laplacian(m), **problem)
    plain = qn.minimize(energy, method="l-bfgs", **problem)
    print(f"{m:>3} x {m:<3} {fast.nit:>10} {plain.nit:>11}")
    assert fast.success and np.allclose(fast.x, plain.x, atol=1e-4)
    counts.append(fast.nit)
assert max(counts) <= counts[0] + 2
