from collections.abc import Callable
from typing import Any

from qnfast._kernels import Array

class SecondOrder: ...

class Plain(SecondOrder):
    def run(
        self, fun: Callable[[Array], Any], x: Array, least: float, error: float = ...
    ) -> tuple[dict[str, Any], Array, Array | None]: ...
