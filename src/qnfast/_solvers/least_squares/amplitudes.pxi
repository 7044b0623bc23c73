# Improves a starting point at which the model's values v have about the shape of the data y, but
# are far smaller. The "amplitudes" are the variables that scale v: multiplying them all by t
# multiplies v by t.
#
# At such a start, the Jacobian J has tiny columns for all other variables. A step would therefore
# send those variables far off. To prevent that, the amplitudes are first multiplied by
#     t = dot(v, y) / dot(v, v).
# Euler's theorem on homogeneous functions identifies the amplitudes: v is the sum of x[j] * J[:, j]
# over them.
# Uses: run, subproblem
from libc.math cimport fabs

from qnfast._kernels.loops cimport inner
from qnfast._kernels.views cimport assign, axpy
from qnfast._numerics.box cimport clip

# The amplitudes are rescaled only if |t| exceeds this. Without rescaling, fits of exponential and
# rational models were seen to fail for such t.
cdef const double MIN_AMPLIFICATION = 4
# v has the shape of y if |cos(v, y)| exceeds this. A model whose peak is misplaced fails the test.
cdef const double MIN_SHAPE_COSINE = 0.5


cdef bint place_amplitudes(Run run) except -1 nogil:
    """Sets `trial_x` to x with its amplitudes multiplied by t. Returns whether to restart there."""
    # v is weighted and scaled like the residuals r. In these units, y = v - r.
    cdef double[::1] v = run.trial_r, c = run.work
    cdef double whole
    cdef Py_ssize_t i, j
    for i in range(run.m):
        v[i] = run.values[i] * run.residuals.slope(i) / run.norm
    cdef double vv = inner(run.m, &v[0], &v[0]), vr = inner(run.m, &v[0], &run.r[0])
    cdef double t = 1 - vr / vv
    if not (fabs(t) > MIN_AMPLIFICATION
            and t * t * vv > MIN_SHAPE_COSINE * MIN_SHAPE_COSINE * (vv - 2 * vr + 1)):
        return False
    release_variables(run)
    factor_model(run, SLIGHT_MULTIPLIER, False)
    run.J.transposed_times(v, c)
    run.J.solve(c)
    assign(run.trial_x, run.x)
    # c solves J c = v. For an amplitude, c[j] is about the scaled x[j]. Otherwise c[j] is about 0.
    for j in range(run.n):
        whole = scaled(run, j, run.x[j])
        c[j] = whole if whole and c[j] / whole > 0.5 else 0
        if c[j]:
            run.trial_x[j] = clip(&run.request.box, j, t * run.x[j])
    run.J.times(c, run.change)
    axpy(-1, v, run.change)
    return inner(run.m, &run.change[0], &run.change[0]) < (
        MAX_DIFFERENCE_ERROR * MAX_DIFFERENCE_ERROR * vv)
