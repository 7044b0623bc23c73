# Chooses a scale for each variable and a weight for each equation of r(x) = 0, to cancel their
# units. B approximates the Jacobian, and d is the Newton step. A "descent" is the iteration from
# one starting point. `x_scale` holds the user's own scales, if any were given.
#
# |x[j]| is a poor scale when x[j] is at or near 0, so B is used too. The "implied scale" of x[j] is
# the smallest move in x[j] that changes some equation by the total size of that equation's terms.
# With sizes[k] the magnitude of x[k],
#
#     terms[i]         = sum over k of |B[i, k]| * sizes[k]
#     implied_scale[j] = min over i of (|r[i]| + terms[i]) / |B[i, j]|
# Uses: iterate, run
from libc.math cimport INFINITY, fabs

from qnfast._kernels.views cimport assign, is_finite, max_norm, set_all, weighted_norm
from qnfast._numerics.scales cimport is_zero, one_if_zero

# A descent's first step p satisfies |p[j]| <= FIRST_RADIUS * scale[j]. Without `x_scale`, p also
# satisfies max |p| <= FIRST_RADIUS * max(max |x|, 1). The second limit depends on the units, but it
# is needed where r is flat. There, a Newton step could make the user's function overflow.
cdef const double FIRST_RADIUS = 10
# If x[j] is 0 and its equations already hold, its magnitude is inferred from the other variables.
# That inference may enable another, so it is repeated, up to this many times in all.
cdef const int MAX_SIZING_PASSES = 2


cdef void use_plain_scales(Run run) noexcept nogil:
    """Sets the weights to 1 and the scales to `x_scale`. Without `x_scale`, uses max |x|."""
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
    """Sets `typical`, the variables' magnitudes for finite-difference steps. Without `x_scale`,
    typical[j] is scale[j], clipped between |x[j]| and the largest |x[j]| so far. If x[j] started at
    0, the upper limit is at least 1."""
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
    """Sets `implied_scale` from `sizes`. If no equation depends on x[j], its entry is 0."""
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
    """The largest fraction of d that a descent's first step may take."""
    if run.x_scale is not None:
        return 1
    return min(FIRST_RADIUS * max(max_norm(run.x), 1) / max_norm(run.d), 1)


cdef void find_sizes(Run run) noexcept nogil:
    """Sets sizes[j] = max(|x[j]|, implied_scale[j], |d[j]| / FIRST_RADIUS). If x[j] is 0, the last
    term is |d[j]| itself. That term matters when x holds samples of a pulse-shaped function. The
    samples in the pulse's tail have tiny implied scales, but may have far to move."""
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
    """Copies `sizes` to `first_scale`. A size of 0 is replaced by the variable's implied scale. If
    that is 0 too, the largest size is used."""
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
    """Sets scale[j] to sizes[j], but no higher than max(first_scale[j], largest |x[j]| so far). The
    cap is needed because an implied scale grows without limit as B becomes singular."""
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
    """Sets weight[i] = 1 / terms[i]. If terms[i] is 0, sets weight[i] = 1 / |r[i]|."""
    cdef Py_ssize_t i
    cdef double size
    for i in range(run.n):
        size = run.terms[i] if run.terms[i] > TINY else fabs(run.r[i])
        run.weight[i] = 1 / min(size, 1 / TINY) if size > TINY else 1


cdef int learn_scales(Run run) except -1 nogil:
    """Sets the scales and weights from a newly computed B. Returns False if B is not finite."""
    # The run's last descent never changes its weights, so |weight * r| is comparable across steps.
    cdef bint reweighs = not (run.starts.is_last and run.scaled)
    run.B.magnitudes(run.typical, run.terms)
    if not is_finite(run.terms):
        return False
    if not run.B.entrywise:
        use_plain_scales(run)
        return True
    if run.strategy != TRUST_REGION and run.trouble == PROCEED:
        return True  # a line search needs scales only when it has failed, to find the cause
    if reweighs:
        set_weights(run)  # these provisional weights only guide the pivoting in the solve for d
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
