from typing import Any

from qnfast._kernels import Array

def normal_product(starts: Any, columns: Any, entries: Array, d: Array) -> tuple[Array, float]: ...
