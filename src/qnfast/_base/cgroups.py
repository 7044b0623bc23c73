"""The limits that Linux's control groups set, as in a container, a Slurm job or a systemd unit.

A group's limit binds all groups below it, so the least one on the way to the root counts.
Version 2 has one tree, and version 1 has one for each controller.
"""

from __future__ import annotations

import math
import os
from collections.abc import Iterator

ROOT = "/"


def memory_limit() -> float:
    """In bytes, or inf."""
    names = "memory.max", "memory.limit_in_bytes"
    return min(
        (_number(_words(group, name)) for group in _groups("memory") for name in names),
        default=math.inf,
    )


def cpu_limit() -> float:
    """In cores, or inf."""
    least = math.inf
    for group in _groups("cpu"):
        words = _words(group, "cpu.max") or (
            _words(group, "cpu.cfs_quota_us") + _words(group, "cpu.cfs_period_us")
        )
        quota, period = _number(words), _number(words[1:])
        if period < math.inf:
            least = min(least, quota / period)
    return least


def _groups(controller: str) -> Iterator[str]:
    """The folders of this process's groups and of those above them. A container may mount its
    own group as the root, and then has none of the others."""
    mount = os.path.join(ROOT, "sys/fs/cgroup")
    for line in _read(os.path.join(ROOT, "proc/self/cgroup")).splitlines() or ["0::/"]:
        controllers, _, path = line.partition(":")[2].partition(":")
        if not controllers or controller in controllers.split(","):
            parts = [part for part in path.split("/") if part not in ("", "..")]
            for depth in range(len(parts) + 1):
                yield os.path.join(mount, controller if controllers else "", *parts[:depth])


def _words(group: str, name: str) -> list[str]:
    return _read(os.path.join(group, name)).split()


def _read(path: str) -> str:
    try:
        with open(path, encoding="utf-8", errors="surrogateescape") as file:
            return file.read()
    except OSError:
        return ""


def _number(words: list[str]) -> float:
    """The first word, or inf for none, "max" or -1."""
    return int(words[0]) or math.inf if words and words[0].isdecimal() else math.inf
