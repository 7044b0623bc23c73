from qnfast._metrics.base import Metric
from qnfast._metrics.limited import Limited

class Staged(Metric):
    def __init__(self, pairs: Limited, matrix: Metric) -> None: ...
