from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager
from typing import Any

from qnfast._kernels import Array
from qnfast._protocol.driver import Driver

def capsule_contents(capsule: object) -> tuple[int, str, int]: ...

class Pending(Exception): ...

class Limits:
    def __init__(self, maxfun: int, maxtime: float, flag: bytearray | None = None) -> None: ...
    def is_cancelled(self) -> bool: ...

class Pattern:
    csr: Any
    groups: int
    def __init__(self, csr: Any) -> None: ...

class Function:
    m: int
    n: int
    by_columns: bool
    def use_differences(
        self,
        objective: bool,
        absolute: Array | None = None,
        relative: Array | None = None,
        pattern: Pattern | None = None,
        mapper: Callable[[Any], Iterable[Any]] | None = None,
    ) -> None: ...
    def difference_as_fit(self, by_columns: bool) -> None: ...
    def guarded(self) -> AbstractContextManager[None]: ...

class PythonFunction(Function):
    fun: Any
    jac: Any
    def __init__(
        self, m: int, n: int, source: str, fun: Any, jac: Any, args: tuple[Any, ...]
    ) -> None: ...

class PartitionedFunction(PythonFunction): ...

class Guard:
    was_displaced: bool
    in_batch: bool

def report_swallowed(guards: list[Guard]) -> None: ...

class NativeFunction(Function):
    guard: Guard
    def __init__(
        self,
        n: int,
        source: str,
        residual: bool,
        function: int,
        data: int,
        owner: object,
        m: int = 0,
        needs_gil: bool = False,
    ) -> None: ...
    def use_jacobian(self, jacobian: NativeFunction) -> None: ...
    def values_at(self, x: Array) -> Array: ...
    def value_and_gradient(self, x: Array) -> tuple[float, Array]: ...

class Evaluator:
    first: Function
    limits: Limits
    def __init__(
        self, first: Function, constraints: list[Function] | None, limits: Limits
    ) -> None: ...
    def keep_feasible(self, lower: Array, upper: Array) -> None: ...
    def begin(self, driver: Driver, x0: Array) -> None: ...
    def prime(self, driver: Driver, values: Array) -> None: ...
    def run(self, driver: Driver, observer: Callable[[], bool] | None) -> None: ...
    def reply(self, driver: Driver, value: Any, gradient: Any) -> None: ...

class Table:
    def __init__(self, rows: Any, columns: dict[str, Any]) -> None: ...

class RowLoop:
    row: int
    def __init__(self, evaluator: Evaluator, driver: Driver, table: Table) -> None: ...
    def run(self, first: int, last: int, args: tuple[Any, ...], data: tuple[Any, ...]) -> None: ...

class Block:
    def __init__(
        self, evaluator: Evaluator, make_driver: Callable[[], Driver], table: Table, size: int
    ) -> None: ...
    def run(
        self,
        evaluate: Callable[[Array, Any], tuple[Array, Array | None]],
        differentiate: Callable[[Array, Any], Array],
        report: Callable[[int], Any],
    ) -> None: ...

class LaneLoop:
    accepted: int
    def run(self) -> None: ...

class RecordedLoop(LaneLoop):
    def __init__(
        self, lanes: Any, limits: Limits, table: Table, machine: Any, data: Array
    ) -> None: ...

class NativeLoop(LaneLoop):
    def __init__(
        self,
        lanes: Any,
        limits: Limits,
        table: Table,
        function: NativeFunction,
        data: tuple[Any, ...],
    ) -> None: ...

class VectorizedLoop(LaneLoop):
    reported: int
    def __init__(
        self,
        lanes: Any,
        limits: Limits,
        table: Table,
        size: int,
        source: str,
        evaluate: Callable[[Array, Any], tuple[Array, Array | None]],
        differentiate: Callable[[Array, Any], Array],
        report: Callable[[int], Any],
    ) -> None: ...

class Query:
    def __init__(self, function: Function, x: Array, x_scale: Array | None = None) -> None: ...
    def values(self, x: Array) -> Array: ...
    def jacobian(self, x: Array, values: Array) -> Any: ...
    def line(self, x: Array, value: float, step: Array) -> dict[str, Any] | None: ...
