from numpy.typing import ArrayLike

from qnfast._inputs import Array
from qnfast._metrics.base import Metric
from qnfast._rules import Rule

class Huang(Metric):
    def __init__(self, n: int, rule: Rule, mixes: ArrayLike, sigma: float) -> None: ...

class Adachi(Metric):
    def __init__(
        self, n: int, rule: Rule, mixes: ArrayLike, reduced: bool, first: Array | None = None
    ) -> None: ...
