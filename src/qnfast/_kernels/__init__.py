"""Vector and matrix kernels: the only place that knows BLAS, SIMD or threads."""

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
