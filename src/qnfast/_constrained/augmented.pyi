from typing import Any

from qnfast._constrained.driver import ConstrainedDriver
from qnfast._core import Minimizer

class Augmented(ConstrainedDriver):
    def __init__(self, plan: Any, inner: Minimizer) -> None: ...
