"""Reads a driver's state out for results and checkpoints, and puts a checkpoint back."""
import numpy as np

from qnfast._core cimport COUNTS, PROBING, Driver
from qnfast._kernels.memory cimport from_array, to_array
from qnfast._results.codes cimport RUNNING


def reason(Driver driver):
    return driver.control.reason


def iterations(Driver driver):
    return driver.iterations()


def iterate(Driver driver):
    return to_array(driver.at.x, driver.at.n)


def gradient(Driver driver):
    return to_array(driver.at.g, driver.at.n)


def progress(Driver driver):
    """A row of the trace: nit, fun, gnorm, alpha, step, nfev, njev."""
    now = &driver.at.now
    return (now.nit, now.f, now.gnorm, now.alpha, now.s_max, driver.request.nfev,
            driver.request.njev)


def take(Driver driver):
    """f, the counts, x, g and H of a driver that has stopped. To save memory, this ends it."""
    cdef long long[COUNTS] counts
    driver.conclude(counts)
    driver.history = None
    return (driver.at.now.f, counts, iterate(driver), gradient(driver),
            driver.metric.take_inverse())


def get_state(Driver driver):
    cdef Py_ssize_t n = driver.at.n
    probing = driver.control.phase == PROBING and driver.control.reason == RUNNING
    return {
        "x": iterate(driver), "g": gradient(driver), "d": to_array(driver.at.d, n),
        "trial": to_array(driver.request.x, n), "typical": to_array(driver.at.typical, n),
        "nfev": driver.request.nfev, "nsafeguard": driver.metric.rule.nsafeguard,
        "trend": driver.metric.rule.trend, "progress": driver.at.now, "control": driver.control,
        "search": driver.search.get_state(), "stopping": driver.stopping.get_state(),
        "history": driver.history.get_state(), "probe": driver.probe.found,
        "probe_vectors": np.array([to_array(driver.probe.second, n),
                                   to_array(driver.probe.spread, n)]) if probing
        else np.empty((0, n)),
        "revision": 0.0 if driver.revision is None else driver.revision.r,
        "diagonal": driver.metric.get_diagonal(), "metric": driver.metric.get_state(),
    }


def set_state(Driver driver, state):
    """Puts a state that `_checkpoint` has checked into a started driver."""
    cdef Py_ssize_t n = driver.at.n
    from_array(state["x"], driver.at.x, n)
    from_array(state["g"], driver.at.g, n)
    from_array(state["d"], driver.at.d, n)
    from_array(state["trial"], driver.request.x, n)
    from_array(state["typical"], driver.at.typical, n)
    driver.request.nfev = driver.request.njev = state["nfev"]
    driver.metric.rule.nsafeguard = state["nsafeguard"]
    driver.metric.rule.trend = state["trend"]
    driver.at.now, driver.control = state["progress"], state["control"]
    driver.search.set_state(state["search"])
    driver.stopping.set_state(state["stopping"])
    driver.history.set_state(state["history"])
    driver.probe.found = state["probe"]
    if driver.revision is not None:
        driver.revision.r = state["revision"]
    driver.metric.set_diagonal(state["diagonal"])
    driver.metric.set_state(state["metric"])
    if len(state["probe_vectors"]):
        driver.metric.claim()
        driver.probe.second, driver.probe.spread = driver.metric.s, driver.metric.y
        from_array(state["probe_vectors"][0], driver.probe.second, n)
        from_array(state["probe_vectors"][1], driver.probe.spread, n)
