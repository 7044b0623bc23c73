from qnfast._metrics.base import Metric
from qnfast._metrics.rules import Rule

class Limited(Metric):
    def __init__(self, n: int, rule: Rule, most: int, each: bool, threads: int) -> None: ...
