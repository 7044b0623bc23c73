"""A pytest plug-in that sends another library's calls of scipy.optimize to qnfast.

Each test that must fail stands in the file given as --expected, under the row of docs/scipy.md
that explains it.
"""

import tomllib
from fnmatch import fnmatchcase
from pathlib import Path

import pytest
from scipy import optimize
from scipy.optimize import _minpack_py

import qnfast as qn

MANUAL = Path(__file__).parents[2] / "docs" / "scipy.md"
NAMES = (
    "minimize",
    "root",
    "least_squares",
    "curve_fit",
    "leastsq",
    "fmin_bfgs",
    "fmin_l_bfgs_b",
    "fmin_slsqp",
    "fsolve",
)


def pytest_addoption(parser):
    parser.addoption("--expected", type=Path, help="a TOML file of the tests that must fail")


def expected(config):
    return tomllib.loads(config.getoption("expected").read_text(encoding="utf-8"))


def pytest_configure(config):
    manual = MANUAL.read_text(encoding="utf-8")
    if missing := [row for row in expected(config) if f"\n| {row} |" not in manual]:
        raise pytest.UsageError(f"docs/scipy.md has no row called {missing}")
    for name in NAMES:
        setattr(optimize, name, getattr(qn, name))
    _minpack_py.leastsq, _minpack_py.curve_fit = qn.leastsq, qn.curve_fit  # where tests import them


def pytest_collection_modifyitems(config, items):
    rows = expected(config)
    for item in items:
        name = item.nodeid.partition("::")[2].replace("[", "(").replace("]", ")")
        for row, patterns in rows.items():
            if any(fnmatchcase(name, pattern) for pattern in patterns):
                item.add_marker(pytest.mark.xfail(reason=f"docs/scipy.md: {row}"))
