"""What happens once for a row in lanes: its start, and the measurement that accepts it.

The steady iterations are kernels: _kernels/simd_bfgs.h and simd_gauss_newton.h.
"""
include "measure.pxi"
include "minimize.pxi"
include "fit.pxi"
