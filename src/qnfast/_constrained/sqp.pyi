from typing import Any

from qnfast._constrained.driver import ConstrainedDriver

class SQP(ConstrainedDriver):
    def __init__(self, plan: Any) -> None: ...
