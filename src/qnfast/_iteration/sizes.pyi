"""Its functions are for Cython only: see _sizes.pxd."""
