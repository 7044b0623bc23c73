"""A pytest plug-in that counts the calls that qnfast answers, and fixes the tests' random data.

A client that imported SciPy's functions before the redirection would pass every test, so the
whole run fails unless each of these functions is reached.
"""

import functools
from collections import Counter

import numpy as np
import pytest
from scipy import optimize

import qnfast as qn

CALLS = Counter(dict.fromkeys(["leastsq", "least_squares", "minimize", "fmin_l_bfgs_b"], 0))


def counted(name):
    ours = getattr(qn, name)
    if getattr(optimize, name) is not ours:
        raise pytest.UsageError(f"scipy.optimize.{name} is not redirected")

    @functools.wraps(ours)
    def call(*arguments, **keywords):
        result = ours(*arguments, **keywords)
        # A method that qnfast passes on to SciPy returns SciPy's class.
        CALLS[name] += isinstance(result, tuple | qn.Result)
        return result

    return call


@pytest.hookimpl(trylast=True)
def pytest_configure():
    np.random.seed(0)
    for name in CALLS:
        setattr(optimize, name, counted(name))


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup():
    np.random.seed(0)


def pytest_sessionfinish(session):
    if not all(CALLS.values()) and not session.config.getoption("keyword"):
        session.exitstatus = pytest.ExitCode.TESTS_FAILED


def pytest_terminal_summary(terminalreporter):
    counts = ", ".join(f"{name} {count}" for name, count in CALLS.items())
    terminalreporter.line(f"Calls that qnfast answered, of which none may be 0: {counts}")
