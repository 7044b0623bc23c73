from qnfast._kernels.symmetric import Symmetric
from qnfast._metrics.base import Metric
from qnfast._metrics.rules import Rule

class Inverse(Metric):
    def __init__(self, rule: Rule, matrix: Symmetric) -> None: ...
