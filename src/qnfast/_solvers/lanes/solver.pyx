"""Starts each problem of a batch that is solved with SIMD vectors, and tests its answer.

Each problem occupies one element, or "lane", of the vectors. The iterations themselves are in
_kernels/simd_bfgs.h and simd_gauss_newton.h. A problem takes only about 100 ns, so the problems
that share a vector are held in a plain C struct, `qn_group`, without memoryviews. Element i of a
problem's array is at [i * width + lane], where `width` is the number of lanes.
"""
include "measure.pxi"
include "minimize.pxi"
include "fit.pxi"
