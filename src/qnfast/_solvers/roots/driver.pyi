from typing import Any

from qnfast._protocol.driver import Driver

class RootDriver(Driver):
    def __init__(self, plan: Any, jacobians: Any) -> None: ...
    def jacobian(self) -> Any: ...
