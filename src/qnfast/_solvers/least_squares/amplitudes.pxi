# A start at which the model v has about the shape of the data y, but is far smaller.
#
# The amplitudes are the variables in which v is homogeneous. J shows them by Euler's theorem:
# v = sum over them of x[j] J[:, j]. The other variables' columns are as small as v, so a step would
# send those variables far off. So the amplitudes are first multiplied by t = v'y / v'v.
# Uses: run, subproblem
from libc.math cimport fabs

from qnfast._kernels.loops cimport inner
from qnfast._kernels.views cimport assign, axpy
from qnfast._numerics.box cimport clip

cdef const double MIN_AMPLIFICATION = 4  # from this |t| on, rates and poles were seen to go astray
cdef const double MIN_SHAPE_COSINE = 0.5  # |cos(v, y)| must exceed this; a peak's tail does not


cdef bint place_amplitudes(Run run) except -1 nogil:
    """Sets the request's point to the amplified start, and returns whether that start applies."""
    cdef double[::1] v = run.trial_r, c = run.work  # v is in the units of r, so that y = v - r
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
    for j in range(run.n):  # J c = v has c[j] = x[j] for an amplitude, and else c[j] = 0
        whole = scaled(run, j, run.x[j])
        c[j] = whole if whole and c[j] / whole > 0.5 else 0
        if c[j]:
            run.trial_x[j] = clip(&run.request.box, j, t * run.x[j])
    run.J.times(c, run.change)
    axpy(-1, v, run.change)
    return inner(run.m, &run.change[0], &run.change[0]) < (
        MAX_DIFFERENCE_ERROR * MAX_DIFFERENCE_ERROR * vv)
