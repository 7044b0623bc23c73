"""The limits of control groups, on copies of the trees that Linux shows."""

import os

import numpy as np
import pytest

import qnfast as qn
from qnfast._base import cgroups, machine

GIB = 2**30
TREES = {  # each allows 1 GiB and one core
    "version 2, nested as by systemd": (
        "0::/user.slice/job.scope/task",
        {
            "user.slice/memory.max": 8 * GIB,
            "user.slice/job.scope/memory.max": GIB,
            "user.slice/job.scope/task/memory.max": "max",
            "user.slice/cpu.max": "50000 100000",
            "user.slice/job.scope/cpu.max": "max 100000",
        },
    ),
    "version 1, as by Slurm": (
        "5:memory:/slurm/job_7/step_0\n3:cpu,cpuacct:/slurm/job_7\n1:name=systemd:/other\n0::/",
        {
            "memory/memory.limit_in_bytes": 9223372036854771712,
            "memory/slurm/job_7/memory.limit_in_bytes": GIB,
            "memory/other/memory.limit_in_bytes": 1,
            "cpu/cpu.cfs_quota_us": -1,
            "cpu/cpu.cfs_period_us": 100000,
            "cpu/slurm/job_7/cpu.cfs_quota_us": 100000,
            "cpu/slurm/job_7/cpu.cfs_period_us": 100000,
        },
    ),
    "a container that sees only its own group": (
        "0::/docker/5c1f",
        {"memory.max": GIB, "cpu.max": "100000 100000"},
    ),
}


@pytest.fixture
def root(tmp_path, monkeypatch):
    monkeypatch.setattr(cgroups, "ROOT", str(tmp_path))
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: range(8), raising=False)
    return tmp_path


@pytest.mark.parametrize("tree", TREES)
def test_the_least_limit_on_the_way_to_the_root(root, tree):
    membership, limits = TREES[tree]
    files = {f"sys/fs/cgroup/{name}": text for name, text in limits.items()}
    for name, text in (files | {"proc/self/cgroup": membership}).items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(f"{text}\n", "utf-8")
    assert (machine.memory(), machine.cores()) == (GIB, 1)
    with pytest.raises(MemoryError, match=r"this machine has 1\.0 GiB"):
        qn.root(np.sin, np.ones(8000), method="broyden1")


def test_a_system_without_them(root):
    assert machine.cores() == 8 and cgroups.memory_limit() == np.inf
