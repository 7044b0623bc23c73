from qnfast._roots.forms import Form
from qnfast._roots.linear import Solve

class LowRank(Form):
    def __init__(self, n: int, solve: Solve, most: int, product: bool) -> None: ...
