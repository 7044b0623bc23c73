from qnfast._inputs import Array
from qnfast._roots.forms import Form

class Factored(Form):
    def __init__(self, matrix: Array, symmetric: bool) -> None: ...

class Inverted(Form):
    def __init__(self, matrix: Array) -> None: ...
