from qnfast._jacobians.base import Jacobian

class Dense(Jacobian):
    def __init__(self, n: int, update: str = "broyden1") -> None: ...
