from collections.abc import Callable
from typing import Any

from qnfast._base.inputs import Array
from qnfast._core import Driver
from qnfast._objectives.base import Native, Objective

class Watch:
    def __init__(self, maxtime: float, cancelled: bytearray | None = None) -> None: ...
    @property
    def row(self) -> int: ...
    def is_cancelled(self) -> bool: ...

class Table:
    def __init__(self, x0s: Array, columns: dict[str, Any]) -> None: ...

def start(driver: Driver, x0: Array, objective: Objective | None = None) -> None: ...
def stop(driver: Driver, reason: int) -> None: ...
def run(
    driver: Driver, objective: Objective, maxtime: float, observer: Callable[[], bool] | None
) -> None: ...
def point(driver: Driver) -> Array: ...
def tell(driver: Driver, value: Any, gradient: Any) -> None: ...
def run_row(driver: Driver, objective: Objective, watch: Watch, table: Table, row: int) -> None: ...
def run_native_rows(
    driver: Driver,
    objective: Objective,
    native: Native,
    watch: Watch,
    table: Table,
    first: int,
    last: int,
    data: int,
    data_stride: int,
) -> None: ...
def run_together(
    drivers: list[Driver],
    evaluate: Callable[[Array, Any], tuple[Array, Array]],
    watch: Watch,
    table: Table,
) -> None: ...
