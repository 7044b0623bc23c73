"""Starts many small problems that are solved together with SIMD vectors, and tests their answers.

Each problem occupies one element, or "lane", of the vectors. The iterations themselves are in
_kernels/simd_bfgs.h and simd_gauss_newton.h.

The problems that share a vector are held in a plain C struct, `qn_group`. Memoryviews would be too
slow, since a problem takes only about 100 ns. The problems' arrays are interleaved. Element i of a
problem's array is at [i * width + lane], where `width` is the number of lanes.
"""
include "measure.pxi"
include "minimize.pxi"
include "fit.pxi"
