"""The baseline for small problems: the BFGS that a user would write in numba in an afternoon.

It has no safeguards, and its objective is inlined.
"""

from __future__ import annotations

from typing import Any

import numba
import numpy as np


@numba.njit(inline="always")
def valley(x: Any, g: Any) -> float:
    f = 0.0
    for i in range(len(x)):
        g[i] = 0
    for i in range(len(x) - 1):
        r = x[i + 1] - x[i] ** 2
        f += 100 * r * r + (1 - x[i]) ** 2
        g[i] += -400 * r * x[i] - 2 * (1 - x[i])
        g[i + 1] += 200 * r
    return f


@numba.cfunc("float64(intc, CPointer(float64), CPointer(float64), voidptr)")
def native(n: int, x: Any, g: Any, data: Any) -> float:
    return valley(numba.carray(x, n), numba.carray(g, n))


@numba.njit(fastmath=True)
def plain(starts: Any) -> Any:
    n, out = starts.shape[1], starts.copy()
    H, g, y = np.empty((n, n)), np.empty(n), np.empty(n)
    trial, d, u = np.empty(n), np.empty(n), np.empty(n)
    for x in out:
        f, length = valley(x, g), 0.0
        H[:] = 0
        for i in range(n):
            length += g[i] * g[i]
        for i in range(n):
            H[i, i] = 1 / np.sqrt(length)
        for iteration in range(2000):
            top = slope = sy = yy = yu = 0.0
            for i in range(n):
                top = max(top, abs(g[i]))
            if top <= 1e-5:
                break
            for i in range(n):
                total = 0.0
                for j in range(n):
                    total -= H[i, j] * g[j]
                d[i] = total
                slope += total * g[i]
            alpha = 1.0
            for _ in range(40):
                for i in range(n):
                    trial[i] = x[i] + alpha * d[i]
                new = valley(trial, y)
                if new <= f + 1e-4 * alpha * slope:
                    break
                alpha *= min(0.5, max(0.1, -slope * alpha / (2 * (new - f - slope * alpha))))
            f = new
            for i in range(n):
                d[i], x[i], g[i], y[i] = alpha * d[i], trial[i], y[i], y[i] - g[i]
                sy += d[i] * y[i]
                yy += y[i] * y[i]
            if sy <= 0:
                continue
            for i in range(n if iteration == 0 else 0):
                H[i, i] = sy / yy
            for i in range(n):
                total = 0.0
                for j in range(n):
                    total += H[i, j] * y[j]
                u[i] = total / sy
                yu += total * y[i]
            for i in range(n):
                p = (1 + yu / sy) / sy * d[i] - u[i]
                for j in range(n):
                    H[i, j] += p * d[j] - d[i] * u[j]
    return out
