from qnfast._metrics.base import Metric
from qnfast._metrics.rules import Rule

class Cholesky(Metric):
    def __init__(self, n: int, rule: Rule) -> None: ...
