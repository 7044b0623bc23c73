"""An interior-point method for sparse quadratic programs whose Hessian is I plus a low rank."""
include "saddle.pxi"
include "program.pxi"
