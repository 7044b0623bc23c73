from typing import Any

from qnfast._protocol.lanes import Lanes

class MinimizeLanes(Lanes):
    def __init__(self, plan: Any, exact: bool, bounded: bool, most_rounds: int) -> None: ...

class FitLanes(Lanes):
    def __init__(
        self, plan: Any, tables: dict[str, Any], exact: bool, bounded: bool, most_rounds: int
    ) -> None: ...
