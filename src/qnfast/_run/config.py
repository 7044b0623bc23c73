"""What this installation runs on."""

from __future__ import annotations

import sys

import numpy as np

from qnfast._base import machine
from qnfast._kernels.vectors import instruction_set
from qnfast._problems.forms import BLAS_FROM, SCALAR
from qnfast._problems.resolve import BUDGET

__version__ = "0.2.0"


def show_config() -> None:
    """Print the versions in use, and the kernel that ``kernel="auto"`` runs on this CPU.

    The environment variable QNFAST_SIMD, which is read at import, caps the instruction set at
    "avx2", "portable" or "scalar".

    Examples
    --------
    >>> import qnfast as qn
    >>> qn.show_config()  # doctest: +ELLIPSIS
    qnfast ...
    """
    import platform

    import scipy

    print(f"qnfast {__version__} on {platform.system()} {platform.machine()}")
    print(f"Python {sys.version.split()[0]}, NumPy {np.__version__}, SciPy {scipy.__version__}")
    beyond = f"; BLAS from n = {BLAS_FROM}" if SCALAR else ""
    print(f'kernel="auto": fused, {instruction_set()}{beyond}')
    print('kernel="blas": dsymv and dsyr2 from scipy.linalg.cython_blas')
    print(f'form="auto": a budget of {BUDGET // 2**20} MiB for a matrix')
    print(f"cores: {machine.cores()}, memory: {machine.memory() / 2**30:.1f} GiB")
