from qnfast._metrics.base import Metric
from qnfast._metrics.rules import Rule

SMALL_UP_TO: int

class SmallInverse(Metric):
    def __init__(self, n: int, rule: Rule) -> None: ...
