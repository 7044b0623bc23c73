from typing import Any

from qnfast._kernels import Array
from qnfast._protocol.driver import Driver

class SQP(Driver):
    def __init__(self, plan: Any) -> None: ...
    def extra(self) -> Array: ...
