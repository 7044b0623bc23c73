from qnfast._base.inputs import Array

class Operator:
    def __init__(self, n: int, value: float | Array) -> None: ...
