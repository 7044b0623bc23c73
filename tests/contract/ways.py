"""Every solver, and every way to call one. Each way takes a `Call`, and returns one Result."""

import ctypes
import io
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any

import numpy as np

import qnfast as qn


@dataclass
class Kind:
    function: str  # of Planted, which returns values and derivatives
    single: Any = qn.minimize
    many: Any = qn.minimize_many
    keywords: dict = field(default_factory=dict)
    constrained: bool = False


def as_others(solver):
    """A solver for least squares has no jac=True, and like SciPy's raises at a bad start."""

    def solve(fun, x0, jac, **keywords):
        try:
            return solver(fun, x0, jac or "2-point", m=4, **keywords)
        except ValueError as error:
            return error.qnfast_result

    return solve


SOLVERS = {
    "minimize": Kind("objective"),
    "l-bfgs-b": Kind("objective", keywords={"method": "l-bfgs-b"}),
    "root": Kind("residual", qn.root, qn.root_many),
    "least_squares": Kind("fit", as_others(qn.least_squares), as_others(qn.least_squares_many)),
    "sqp": Kind("constrained_objective", constrained=True),
    "limited-constrained": Kind(
        "constrained_objective", keywords={"form": "limited"}, constrained=True
    ),
}


class Call:
    def __init__(self, kind, problem, exact, **keywords):
        self.kind, self.problem, self.x0, self.exact = kind, problem, problem.x0, exact
        self.both, self.keywords = getattr(problem, kind.function), kind.keywords | keywords
        if kind.constrained:
            self.keywords["constraints"] = problem.constraints(exact)
        self.fun = self.both if exact else lambda x: self.both(x)[0]
        self.jac = True if exact else None
        if exact and kind.function == "fit":
            self.fun, self.jac = lambda x: self.both(x)[0], lambda x: self.both(x, False)[1]


def single(call):
    return call.kind.single(call.fun, call.x0, jac=call.jac, **call.keywords)


def separate_jac(call):
    def jac(x):
        return call.both(x, counted=False)[1]

    return call.kind.single(lambda x: call.both(x)[0], call.x0, jac=jac, **call.keywords)


def ask_and_tell(call):
    """Through a file after every seventh point."""
    solver, count = qn.Solver(call.x0, **call.keywords), 0
    while not solver.done:
        solver.tell(*call.both(solver.ask()))
        if (count := count + 1) % 7 == 0:
            solver.save(file := io.BytesIO())
            file.seek(0)
            solver = qn.Solver.load(file, call.keywords.get("constraints", ()))
    return solver.result()


def _compiled(call):
    pointer, system = ctypes.POINTER(ctypes.c_double), call.kind.single is not qn.minimize
    returned = ctypes.c_int if system else ctypes.c_double
    sizes = [ctypes.c_int] * (2 if call.kind.function == "fit" else 1)

    @ctypes.CFUNCTYPE(returned, *sizes, pointer, pointer, ctypes.c_void_p)
    def function(*arguments):
        *counts, x, out, _ = arguments
        values, derivatives = call.both(np.ctypeslib.as_array(x, counts[:1]))
        if out:
            np.ctypeslib.as_array(out, counts[-1:])[:] = values if system else derivatives
        return 0 if system else float(values)

    return function, None if system or call.exact else "2-point"


def native(call):
    function, jac = _compiled(call)
    return call.kind.single(function, call.x0, jac=jac, **call.keywords)


def _first_row(call, fun, jac, **keywords):
    try:
        return call.kind.many(fun, [call.x0], jac=jac, **call.keywords, **keywords)[0]
    except Exception as error:
        if hasattr(error, "qnfast_result"):
            error.qnfast_result = error.qnfast_result[0]
        raise


def batch(call):
    return _first_row(call, call.fun, call.jac or "2-point")


def native_batch(call):
    return _first_row(call, *_compiled(call), workers=2)


def vectorized(call):
    def rows(X):
        values, derivatives = map(np.array, zip(*map(call.both, X)))
        return (values, derivatives) if call.exact else values

    return _first_row(call, rows, call.jac or "2-point", vectorized=True)


def executor(call):
    with ThreadPoolExecutor(1) as pool:
        return _first_row(call, call.fun, call.jac or "2-point", executor=pool)


def autodiff(call):
    call.problem.recordable = True
    return call.kind.single(call.fun, call.x0, jac="autodiff", **call.keywords)


def recorded_batch(call):
    call.problem.recordable = True
    return _first_row(call, call.fun, "autodiff", workers=2)


def exists(kind, way, exact):
    """Whether the solver can be called so."""
    minimizes = kind.single is qn.minimize
    if way is ask_and_tell:
        return minimizes and exact
    if way in RECORDED:
        return not exact
    if way is separate_jac:
        return exact
    return minimizes or not (exact and way in (native, native_batch, vectorized))


WAYS = [single, separate_jac, ask_and_tell, native, batch, native_batch, vectorized, executor]
RECORDED = [autodiff, recorded_batch]  # which call the function only to record and confirm it
WAYS += RECORDED
