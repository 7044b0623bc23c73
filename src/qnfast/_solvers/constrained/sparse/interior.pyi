from typing import Any

from qnfast._kernels import Array

class Program:
    def __init__(
        self, system: Any, A: Any, U: Array, values: Array, g: Array, limits: Array, known: float
    ) -> None: ...
    def solve(self, warm: Array | None, tolerance: float) -> tuple[Array, Array, Any] | None: ...
