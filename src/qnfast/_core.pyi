from qnfast._inputs import Array
from qnfast._metrics.base import Metric
from qnfast._plan import Plan
from qnfast._revision import Revision
from qnfast._searches.base import Search
from qnfast._stopping import Stopping

class Driver:
    def __init__(
        self,
        plan: Plan,
        metric: Metric,
        search: Search,
        stopping: Stopping,
        revision: Revision | None,
        first_diagonal: Array | None,
    ) -> None: ...
    @property
    def metric(self) -> Metric: ...
