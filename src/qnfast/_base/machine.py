"""What this machine has: memory, cores and optional packages."""

from __future__ import annotations

import importlib
import math
import os
from types import ModuleType
from typing import Any

from qnfast._base import cgroups, inputs

ALWAYS_FITS = 2**24  # doubles; asking the system would cost more than a small solve


class TooLargeError(ValueError, MemoryError):
    """A request that was refused before its memory was allocated."""

    __module__ = "qnfast._pickled"


def memory() -> int:
    """Bytes of physical memory, or the limit of this process's control groups if that is lower."""
    try:
        total = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError, OSError):  # Windows: leave the rest to the allocator
        total = 2**37
    return int(min(total, cgroups.memory_limit()))


def fits(doubles: float) -> bool:
    return doubles <= ALWAYS_FITS or 8 * doubles <= 0.8 * memory()


def require_memory(doubles: float, what: str, advice: str) -> None:
    if not fits(doubles):
        raise TooLargeError(
            f"{what} needs {8 * doubles / 2**30:,.1f} GiB of memory, and this machine has "
            f"{memory() / 2**30:,.1f} GiB; {advice}"
        )


def cores() -> int:
    """That this process may run on, and has the time of."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return math.ceil(min(allowed or 1, cgroups.cpu_limit()))


def worker_count(workers: Any) -> int:
    if workers is None:
        return 1
    return cores() if workers == -1 else inputs.count(workers, "workers")


def optional(module: str, feature: str, extra: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(
            f"{feature} needs {package}: run `pip install {package}`, or install qnfast with "
            f"its [{extra}] extra"
        ) from error
