"""The work that lanes do once for each problem: its start, and the test that accepts its answer.

The steady iterations are kernels: _kernels/simd_bfgs.h and simd_gauss_newton.h. A whole problem
takes about 100 ns, so a group is a C struct of pointers, and no memoryview is made for it. Element
i of one of its arrays is at [i * width + lane].
"""
include "measure.pxi"
include "minimize.pxi"
include "fit.pxi"
