from collections.abc import Callable
from typing import Any

from qnfast._kernels import Array

class SaddlePointSystem:
    def __init__(self, A: Any, watch: Callable[[], None]) -> None: ...
    def fits(self, A: Any) -> bool: ...

class Program:
    def __init__(
        self,
        system: SaddlePointSystem,
        A: Any,
        U: Array,
        values: Array,
        g: Array,
        limits: Array,
        known: float,
    ) -> None: ...
    def solve(self, warm: Array | None, tolerated: float) -> tuple[Array, Array, Any] | None: ...
