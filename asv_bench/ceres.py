"""Times qnfast beside Ceres on the same compiled functions. Needs g++ and libceres-dev."""

from __future__ import annotations

import ctypes
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import qnfast as qn
from asv_bench.report import run_sections, table
from asv_bench.suite import fits
from asv_bench.suite.common import race, sizes


def build(folder: str) -> Any:
    library = Path(folder) / "ceres_driver.so"
    command = [
        "g++",
        "-O3",
        "-DNDEBUG",
        "-std=c++17",
        "-shared",
        "-fPIC",
        "-I/usr/include/eigen3",
        Path(__file__).with_name("ceres_driver.cc"),
        "-o",
        library,
        "-lceres",
        "-lglog",
    ]
    if subprocess.run(command, check=False).returncode:
        sys.exit("The driver did not build. On Debian: apt-get install g++ libceres-dev")
    driver, pointer, number = ctypes.CDLL(str(library)), ctypes.c_void_p, ctypes.c_int
    driver.solve.argtypes = [pointer, pointer, number, pointer, number]
    driver.fit_rows.argtypes = [pointer, pointer, number, number, pointer, pointer, pointer]
    driver.fit_peaks.argtypes = [pointer, pointer, number, number, pointer, pointer]
    return driver


def measure(solve: Any, problem: Any) -> list[float]:
    """Our time and calls, those of Ceres's better setting, and whether that reached 1e-5."""
    native = problem.native

    def theirs(scaled: int) -> tuple[int, Any]:
        x = problem.x0.copy()
        return solve(native._address, native._data, len(x), x.ctypes.data, scaled), x

    ours = partial(qn.minimize, native, problem.x0, gtol=1e-5)
    own, *times = race(ours, partial(theirs, 0), partial(theirs, 1), seconds=0.5)
    calls, x = theirs(int(np.argmin(times)))
    return [own, ours().nfev, min(times), calls, np.abs(native(x)[1]).max() <= 1e-5]


def trigonometric() -> None:
    """Geometric means over five seeds. Ceres gets the faster of its two initial scalings."""

    def row(n: int) -> list[Any]:
        runs = np.array([measure(solve, qn.problems.trigonometric(n, seed)) for seed in range(5)])
        own, nfev, time, calls = np.exp(np.log(runs[:, :4]).mean(0))
        return [
            n,
            f"{1e3 * own:.2f} / {1e3 * time:.2f}",
            f"{nfev:.0f} / {calls:.0f}",
            f"{runs[:, 4].sum():.0f} of 5",
            f"{time / own:.1f}x",
        ]

    with tempfile.TemporaryDirectory() as folder:
        solve = build(folder).solve
        table(
            "n | ms, ours / Ceres | evaluations | Ceres reached 1e-5 | against Ceres",
            map(row, sizes(5, 10, 45, 200, 500)),
        )


def curve_fits() -> None:
    """Peaks with four parameters, by forward differences. Ours always finds the covariances."""
    residuals, data = fits.compiled_peak(), fits.peaks()
    ours = partial(fits.native_batch, residuals)

    def theirs(covariances: bool) -> tuple[int, Any]:
        x, costs = np.tile(fits.P0, (len(data), 1)), np.empty(len(data))
        inverses = np.empty((len(data), 4, 4))
        pointers = x.ctypes.data, costs.ctypes.data, inverses.ctypes.data if covariances else None
        return fit_rows(residuals.address, data.ctypes.data, *data.shape, *pointers), costs

    def row(covariances: bool) -> list[str]:
        own, time = race(ours, partial(theirs, covariances), seconds=2)
        batch, (calls, costs) = ours(), theirs(covariances)
        return [
            "with covariances" if covariances else "without",
            f"{1e6 * own / len(data):.1f} / {1e6 * time / len(data):.1f}",
            f"{batch.nfev.mean():.0f} / {calls / len(data):.0f}",
            f"{np.abs(costs / batch.cost - 1).max():.0e}",
            f"{time / own:.1f}x",
        ]

    with tempfile.TemporaryDirectory() as folder:
        fit_rows = build(folder).fit_rows
        table(
            "Ceres | µs a fit, ours / Ceres | evaluations | gap in the cost | against Ceres",
            map(row, (True, False)),
        )


def tiny_solver() -> None:
    """The same peaks from a NumPy model, against TinySolver with the model and its derivatives
    compiled in. Only ours finds the covariances."""
    data = fits.peaks()
    ours = partial(qn.curve_fit_many, fits.peak, fits.X, data, fits.P0)

    def theirs() -> Any:
        p, costs = np.tile(fits.P0, (len(data), 1)), np.empty(len(data))
        fit_peaks(
            fits.X.ctypes.data, data.ctypes.data, *data.shape, p.ctypes.data, costs.ctypes.data
        )
        return costs

    with tempfile.TemporaryDirectory() as folder:
        fit_peaks = build(folder).fit_peaks
        (own, time), gap = race(ours, theirs, seconds=2), np.abs(theirs() / ours().cost - 1).max()
    table(
        "µs a fit, ours / TinySolver | gap in the cost | against TinySolver",
        [
            (
                f"{1e6 * own / len(data):.1f} / {1e6 * time / len(data):.1f}",
                f"{gap:.0e}",
                f"{time / own:.1f}x",
            )
        ],
    )


if __name__ == "__main__":
    run_sections(__doc__, trigonometric, curve_fits, tiny_solver)
