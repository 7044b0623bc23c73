from qnfast._kernels import Array

class Operator:
    def __init__(self, n: int, value: float | Array) -> None: ...
