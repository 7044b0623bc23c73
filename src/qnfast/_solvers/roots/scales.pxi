# The scales of the variables and the weights of the equations, in which their units cancel. They
# come from the responses of _verify/scales.pxd, since a variable may start at 0, or pass it.
from libc.math cimport INFINITY, fabs

from qnfast._kernels.loops cimport copy, fill, length, top
from qnfast._models.jacobians cimport Jacobian
from qnfast._numerics.scales cimport is_zero

cdef const double TINY = 1e-300  # what is smaller counts as 0, so that its reciprocal stays finite
cdef const int PASSES = 2  # more through the equations, for variables at 0 in equations that hold
cdef const double OF_STEP = 0.1  # the least scale, as a share of d: the first radius allows it
# The first step of a descent is at most this many times the largest variable, or 1. It is the
# one guess that has units: a Newton step from a flat place can overflow the user's arithmetic.
cdef const double FIRST_STEP = 10


cdef void use_plain_scales(Run* run) noexcept nogil:
    """Before there is an estimate, or where it is a scalar: all alike, unless x_scale is given."""
    cdef const double* x_scale = run.settings.x_scale
    cdef Py_ssize_t j
    cdef double size = top(run.n, NULL, run.x)
    for j in range(run.n):
        run.scale[j] = x_scale[j] if x_scale else 1 if is_zero(size) else size
        run.unit[j] = 1 / run.scale[j]
    fill(run.n, 1, run.weight)
    if run.descents == 1:
        fill(run.n, 1, run.first_weight)
    run.merit = run.norm


cdef void set_typical(Run* run) noexcept nogil:
    """The sizes that differences go by: the scales, but no larger than a variable has been."""
    cdef double* typical = run.request.scales.typical
    cdef Py_ssize_t j
    cdef double bound
    for j in range(run.n):
        bound = max(run.largest[j], 1 if is_zero(min(fabs(run.x0[j]), run.largest[j])) else 0)
        if run.settings.x_scale:
            typical[j] = run.settings.x_scale[j]
        else:
            typical[j] = max(fabs(run.x[j]), min(run.scale[j] if run.scaled else 1, bound))


cdef void set_weights(Run* run, const double* effects) noexcept nogil:
    cdef Py_ssize_t i
    cdef double effect
    for i in range(run.n):
        effect = effects[i] if effects[i] > TINY else fabs(run.r[i])
        run.weight[i] = 1 / min(effect, 1 / TINY) if effect > TINY else 1


cdef int learn_scales(Run* run, bint reweigh) except -1 nogil:
    """From a fresh B. Unless `reweigh`, the weights stay, and so does the meaning of the merit.
    work[1] comes with |B| typical, which balances the rows well enough for pivoting."""
    cdef double* effects = run.work[1]
    if reweigh:
        set_weights(run, effects)
    find_newton_step(run)
    if not run.settings.x_scale:
        scale_variables(run)
    if reweigh:
        magnitudes(run, run.scale, effects)
        set_weights(run, effects)
        run.merit = length(run.n, run.weight, run.r)
    if not run.scaled and run.descents == 1:
        copy(run.n, run.weight, run.first_weight)
    run.scaled = True
    return 0


cdef double first_share(const Run* run) noexcept nogil:
    """Of the Newton step, that a descent may begin with."""
    cdef double longest = FIRST_STEP * max(top(run.n, NULL, run.x), 1)
    return 1 if run.settings.x_scale else min(longest / top(run.n, NULL, run.d), 1)


cdef void scale_variables(Run* run) noexcept nogil:
    """A response grows without limit near a singular point, so later scales exceed neither the
    first ones nor the largest |x| since."""
    cdef double* sizes = run.work[0]
    cdef Py_ssize_t j
    cdef double scale, fallback = 0
    if not find_sizes(run, sizes):
        fallback = top(run.n, NULL, sizes) or 1
    for j in range(run.n):
        if not run.scaled:
            run.first_scale[j] = sizes[j] if sizes[j] > TINY else max(fallback, TINY)
        scale = min(sizes[j], max(run.first_scale[j], run.largest[j]))
        run.scale[j] = scale if scale > TINY else run.first_scale[j]
        run.unit[j] = 1 / run.scale[j]
    if run.alike:
        scale = top(run.n, NULL, run.scale)
        for j in range(run.n):
            if run.x0[j] == 0:
                run.scale[j], run.unit[j] = scale, 1 / scale


cdef bint find_sizes(Run* run, double* sizes) noexcept nogil:
    """max(|x|, the response, a share of d): the tail of a pulse responds to next to nothing, and
    yet must move. Returns whether every variable has got a size."""
    cdef double* responses = run.work[2]
    cdef double step, share = 0 if run.singular else 1 if run.scaled else first_share(run)
    cdef Py_ssize_t j
    cdef bint known = True
    for j in range(run.n):
        sizes[j] = fabs(run.x[j])
    (<Jacobian>run.B).responses(run.r, sizes, run.work[1], responses)
    for j in range(run.n):
        step = share * fabs(run.d[j]) if share else 0
        if run.scaled and not responses[j]:
            responses[j] = INFINITY
        sizes[j] = max(sizes[j], responses[j], OF_STEP * step if sizes[j] else step)
        known &= sizes[j] > TINY
    for _ in range(0 if run.scaled else PASSES):
        if known:
            break
        (<Jacobian>run.B).responses(run.r, sizes, run.work[1], responses)
        known = True
        for j in range(run.n):
            sizes[j] = sizes[j] if sizes[j] > TINY else responses[j]
            known &= sizes[j] > TINY
    return known
