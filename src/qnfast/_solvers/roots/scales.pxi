# The scales of the variables and the weights of the equations, in which their units cancel.
#
# |x[j]| alone will not do as a scale, since a variable may start at 0, or pass it. So B implies
# one: how far x[j] must move to change some equation by as much as all its terms,
#
#     implied_scale[j] = min over i of (|r| + |B| sizes)[i] / |B[i, j]|
# Uses: iterate, run
from libc.math cimport INFINITY, fabs

from qnfast._kernels.views cimport assign, is_finite, max_norm, set_all, weighted_norm
from qnfast._numerics.scales cimport is_zero

# The first step of a descent has length <= FIRST_RADIUS, and max |step| <= FIRST_RADIUS
# max(|x|, 1). The latter is the one guess that has units: a Newton step from a flat place can
# overflow the user's arithmetic.
cdef const double FIRST_RADIUS = 10
# A variable at 0 whose equations hold gets its size from other variables, in up to so many passes.
cdef const int MAX_SIZING_PASSES = 2


cdef void use_plain_scales(Run run) noexcept nogil:
    """Sets the weights to 1, and the scales to x_scale, or else all to max |x|."""
    cdef Py_ssize_t j
    cdef double x_max = max_norm(run.x)
    if run.x_scale is None:
        set_all(run.scale, 1 if is_zero(x_max) else x_max)
    else:
        assign(run.scale, run.x_scale)
    for j in range(run.n):
        run.inverse_scale[j] = 1 / run.scale[j]
    set_all(run.weight, 1)
    if run.descents == 1:
        set_all(run.first_weight, 1)
    run.merit = run.norm


cdef void set_typical(Run run) noexcept nogil:
    """Sets the sizes for difference steps: the scales, but no larger than a variable has been."""
    cdef Py_ssize_t j
    cdef double bound
    if run.x_scale is not None:
        assign(run.typical, run.x_scale)
        return
    for j in range(run.n):
        bound = run.largest[j]
        if is_zero(min(fabs(run.x0[j]), bound)):
            bound = max(bound, 1)
        run.typical[j] = max(fabs(run.x[j]), min(run.scale[j] if run.scaled else 1, bound))


cdef void find_implied_scales(Run run) noexcept nogil:
    """Sets `implied_scale` from `sizes`. It is 0 for a variable on which no equation depends."""
    cdef Py_ssize_t i, j
    cdef double total, peak
    run.B.magnitudes(run.sizes, run.terms)
    for i in range(run.n):
        total = run.terms[i] + fabs(run.r[i])
        run.terms[i] = 1 / total if total > TINY else 0
    run.B.peaks(run.terms, run.implied_scale)
    for j in range(run.n):
        peak = run.implied_scale[j]
        run.implied_scale[j] = 1 / peak if TINY < peak < 1 / TINY else 0


cdef double first_fraction(Run run) noexcept nogil:
    """The largest fraction of the Newton step that a descent may begin with."""
    if run.x_scale is not None:
        return 1
    return min(FIRST_RADIUS * max(max_norm(run.x), 1) / max_norm(run.d), 1)


cdef void find_sizes(Run run) noexcept nogil:
    """sizes = max(|x|, implied_scale, |d| / FIRST_RADIUS), with all of |d| where x is 0. The tail
    of a pulse needs the last term: its implied scale is next to nothing, and yet it must move."""
    cdef Py_ssize_t j
    cdef double step, fraction = 0
    if not run.singular:
        fraction = 1 if run.scaled else first_fraction(run)
    assign_abs(run.sizes, run.x)
    find_implied_scales(run)
    for j in range(run.n):
        step = fraction * fabs(run.d[j]) if fraction else 0
        if run.x[j] != 0:
            step *= 1 / FIRST_RADIUS
        if run.scaled and run.implied_scale[j] == 0:
            run.implied_scale[j] = INFINITY
        run.sizes[j] = max(run.sizes[j], run.implied_scale[j], step)


cdef inline bint has_all_sizes(Run run) noexcept nogil:
    cdef Py_ssize_t j
    for j in range(run.n):
        if not run.sizes[j] > TINY:
            return False
    return True


cdef void set_first_scales(Run run) noexcept nogil:
    """first_scale = sizes. A variable that gets no size from the others takes the largest."""
    cdef Py_ssize_t j
    for _ in range(MAX_SIZING_PASSES):
        if has_all_sizes(run):
            break
        find_implied_scales(run)
        for j in range(run.n):
            if not run.sizes[j] > TINY:
                run.sizes[j] = run.implied_scale[j]
    cdef double fallback = max(one_if_zero(max_norm(run.sizes)), TINY)
    for j in range(run.n):
        run.first_scale[j] = run.sizes[j] if run.sizes[j] > TINY else fallback


cdef void scale_variables(Run run) noexcept nogil:
    """scale = min(sizes, max(first_scale, largest)), since an implied scale grows without limit
    near a singular point."""
    cdef Py_ssize_t j
    cdef double scale
    find_sizes(run)
    if not run.scaled:
        set_first_scales(run)
    for j in range(run.n):
        scale = min(run.sizes[j], max(run.first_scale[j], run.largest[j]))
        run.scale[j] = scale if scale > TINY else run.first_scale[j]
        run.inverse_scale[j] = 1 / run.scale[j]
    if run.equal_scales:
        scale = max_norm(run.scale)
        for j in range(run.n):
            if run.x0[j] == 0:
                run.scale[j], run.inverse_scale[j] = scale, 1 / scale


cdef void set_weights(Run run) noexcept nogil:
    """weight = 1 / terms, or 1 / |r| for an equation whose terms are 0."""
    cdef Py_ssize_t i
    cdef double size
    for i in range(run.n):
        size = run.terms[i] if run.terms[i] > TINY else fabs(run.r[i])
        run.weight[i] = 1 / min(size, 1 / TINY) if size > TINY else 1


cdef int learn_scales(Run run) except -1 nogil:
    """Sets the scales and weights from a fresh B. Returns False if B is not finite."""
    # The last descent keeps its first weights, so that its merits can be compared.
    cdef bint reweighs = not (run.starts.is_last and run.scaled)
    run.B.magnitudes(run.typical, run.terms)
    if not is_finite(run.terms):
        return False
    if not run.B.entrywise:
        use_plain_scales(run)
        return True
    if run.strategy != TRUST_REGION and run.trouble == PROCEED:
        return True  # a line search needs scales only for the diagnosis of its failure
    if reweighs:
        set_weights(run)  # |B| typical balances the rows well enough for pivoting
    find_newton_step(run)
    if run.x_scale is None:
        scale_variables(run)
    if reweighs:
        run.B.magnitudes(run.scale, run.terms)
        set_weights(run)
        run.merit = weighted_norm(run.weight, run.r)
    if not run.scaled and run.descents == 1:
        assign(run.first_weight, run.weight)
    run.scaled = True
    return True
