from typing import Any

import numpy as np
from numpy.typing import NDArray

def is_finite_vector(value: Any) -> bool: ...
def aligned_zeros(count: int, size: int) -> NDArray[np.float64]: ...
