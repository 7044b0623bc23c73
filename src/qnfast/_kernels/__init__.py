"""Vector and matrix kernels: the only place that knows BLAS, SIMD or threads."""
