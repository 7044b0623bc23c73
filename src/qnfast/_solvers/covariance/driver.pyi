from qnfast._protocol.driver import Driver

class CovarianceDriver(Driver):
    def __init__(self, n: int, has_gradient: bool, skips_values: bool) -> None: ...
