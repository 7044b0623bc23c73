from typing import Any

from qnfast._base.inputs import Array

LANE_VARIABLES: int

class Machine:
    program: Any
    def __init__(self, program: Any, wide: bool = True) -> None: ...
    def __call__(self, X: Array, data: Array) -> Array: ...
