from collections.abc import Callable
from typing import Any

from qnfast._base.inputs import Array
from qnfast._roots.forms import Form
from qnfast._roots.systems import System

class RootDriver:
    form: Form | None
    best: tuple[float, Array, Array]
    nit: int
    nreset: int
    def __init__(
        self,
        system: System,
        make_form: Callable[[Any], Form],
        x0: Array,
        restart: bool,
        searches: bool,
        tolerances: tuple[float, ...],
        observer: Callable[..., bool] | None,
    ) -> None: ...
    def run(self, first: Any, maxiter: int) -> int: ...
    def iterate(self) -> tuple[Array, Array]: ...
