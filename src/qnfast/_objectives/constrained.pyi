from qnfast._base.inputs import Array
from qnfast._objectives.base import Objective
from qnfast._objectives.constraints import Constraints

class Constrained(Objective):
    def __init__(
        self, inner: Objective, constraints: Constraints, lower: Array, upper: Array
    ) -> None: ...
