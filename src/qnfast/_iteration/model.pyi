from typing import Any

from qnfast._base.inputs import Array
from qnfast._iteration.revision import Revision
from qnfast._metrics.base import Metric

class Model:
    def __init__(
        self, plan: Any, metric: Metric, revision: Revision | None, first_diagonal: Array | None
    ) -> None: ...
