from qnfast._base.inputs import Array
from qnfast._convergence.stopping import Stopping
from qnfast._iteration.revision import Revision
from qnfast._metrics.base import Metric
from qnfast._plan.plan import Plan
from qnfast._searches.base import Search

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
