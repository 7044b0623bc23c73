from collections.abc import Callable
from typing import Any

from qnfast._kernels import Array

def diagnose(
    fun: Callable[[Array], Any],
    x: Array,
    h: Array,
    centred: bool = ...,
    longest: float = ...,
    rounds_x: bool = ...,
) -> tuple[list[dict[str, float]], bool]: ...
def tolerated_mismatch(terms: float, noise: float) -> float: ...
