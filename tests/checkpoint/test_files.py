"""Where a checkpoint can be written, and which files are refused."""

import io
import os
import stat
import zipfile
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from editing import rewrite
from support import ROSENBROCK

import qnfast as qn
from qnfast import updates as U

posix = pytest.mark.skipif(os.name != "posix", reason="needs modes and named pipes")


@pytest.fixture
def saved(tmp_path):
    solver = qn.Solver(ROSENBROCK.x0, form="limited")
    for _ in range(5):
        solver.tell(*ROSENBROCK.fun_and_grad(solver.ask()))
    solver.save(tmp_path / "state.npz")
    return tmp_path / "state.npz"


def assert_refused(path, message="not a usable checkpoint"):
    with pytest.raises(ValueError, match=message):
        qn.Solver.load(path)


def test_cut_and_foreign_files(saved):
    whole = saved.read_bytes()
    for content in [*(whole[:k] for k in range(0, len(whole), 311)), b"text" * 99]:
        saved.write_bytes(content)
        assert_refused(saved)
    np.savez(saved, x=np.ones(3))
    assert_refused(saved, "not written by Solver.save")


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("version", 99, "newer"),
        ("state.x", np.zeros(2), "checksum"),
        ("state.x", np.array([{}, {}]), "objects"),
    ],
)
def test_edited_files(saved, name, value, message):
    with np.load(saved) as content:
        members = dict(content)
    np.savez(saved, **members | {name: value})
    assert_refused(saved, message)


def test_oversized_files(saved):
    with np.load(saved) as content:
        members = dict(content)
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<f8", "fortran_order": False, "shape": (10**12,)}
    )
    with zipfile.ZipFile(saved, "a") as file:
        file.writestr("more.npy", header.getvalue())
    assert_refused(saved, "size that it declares")
    np.savez_compressed(saved, **members, more=np.zeros(10**6))
    assert_refused(saved, "oversized")


@pytest.mark.parametrize(
    ("keys", "value"),
    [
        ("plan n", 3),
        ("plan maxcor", 1),
        ("plan maxcor", 10**10),
        ("plan form", "inverse"),
        ("plan update", {"type": "Step"}),
        ("plan lower", np.ones(7)),
        ("state g", np.ones(3)),
        ("state best", {"x": np.ones(3), "g": np.ones(2), "f": 1.0}),
        ("state culprit", 2),
        ("state reason", 7),
        ("exact bytes", np.zeros(99, np.uint8)),
        ("state metric sy", np.ones((1, 1))),
        ("state nfev", -1),
    ],
)
def test_inconsistent_files_with_a_valid_checksum(saved, keys, value):
    rewrite(saved, keys, value)
    assert_refused(saved)


def test_a_failed_save_leaves_the_old_file(saved, monkeypatch):
    before = saved.read_bytes()
    with pytest.raises(ValueError, match="callable"):
        qn.Solver([1.0], U.Fletcher(lambda step: 1)).save(saved)
    monkeypatch.setattr(os, "fsync", lambda descriptor: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        qn.Solver([1.0]).save(saved)
    assert saved.read_bytes() == before and os.listdir(saved.parent) == [saved.name]


@posix
@pytest.mark.parametrize("mode", [0o600, 0o664, 0o440])
def test_a_file_keeps_its_mode_also_behind_a_link(saved, mode):
    saved.chmod(mode)
    link = saved.with_name("link")
    link.symlink_to(saved)
    qn.Solver([7.0]).save(link)
    assert link.is_symlink() and stat.S_IMODE(saved.stat().st_mode) == mode
    assert qn.Solver.load(saved).ask() == [7]


@posix
def test_a_pipe_is_written_to_and_not_replaced(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    with ThreadPoolExecutor(1) as pool:
        loaded = pool.submit(qn.Solver.load, pipe)
        qn.Solver([7.0]).save(pipe)
    assert loaded.result().ask() == [7] and pipe.is_fifo()


def test_file_objects(saved):
    class Trickle(io.BytesIO):
        def write(self, data):
            return super().write(data[:1000])

    for file in (io.BytesIO(), Trickle()):
        qn.Solver([7.0]).save(file)
        file.seek(0)
        assert qn.Solver.load(file).ask() == [7] and not file.closed
    for wrong in (io.StringIO(), None, 1):
        with pytest.raises(TypeError, match="path must be"):
            qn.Solver([7.0]).save(wrong)
    assert_refused(io.BytesIO(b"text"))
