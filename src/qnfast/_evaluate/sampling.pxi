# Calls the user's function at the points that a Differences object chooses, within maxfun and
# maxtime. A "round" is one set of such points, all known in advance; a Jacobian may take several.
# Uses: differences, functions, pattern
from qnfast._kernels.loops cimport copy
from qnfast._kernels.vectors cimport block, rows_view, to_array
from qnfast._kernels.views cimport address
from qnfast._protocol.codes cimport RUNNING
from qnfast._protocol.driver cimport Driver
from qnfast._protocol.request cimport Request

cdef enum:
    AWAITING = 100  # returned in place of a reason to stop: values must be supplied from outside


cdef int difference(Differences differences, Part* part, Driver driver) except -1 nogil:
    """Computes a Jacobian, or resumes one whose values have been supplied from outside. Returns
    RUNNING once the Jacobian is complete; otherwise AWAITING, or a reason to stop."""
    cdef Py_ssize_t count = (differences.go_on(part) if differences.awaited
                             else differences.begin(part))
    cdef int reason
    differences.awaited = 0
    while count:
        # Part of a gradient is useless, so with m = 1 the whole round must fit within maxfun. With
        # m > 1, one call is worth making, since its point may be the best so far.
        if reason := differences.limits.forbids(part.request,
                                                counted(part, count if differences.m == 1 else 1)):
            return reason
        if differences.kept is not None and (reason := differences.limits.poll_now()):
            return reason
        if differences.function.external:
            differences.awaited = min(count, differences.limits.calls_left(part.request))
            return AWAITING
        if differences.function.mapper is not None:
            map_round(differences, part, driver, count)
        elif reason := call_round(differences, part, driver):
            return reason
        count = differences.go_on(part)
    return RUNNING


cdef int difference_apart(Differences differences, Part* part, Driver driver) except -1 with gil:
    """Computes the Jacobian in a new matrix, when `part` has no room for it, or has dense rows for
    a sparse Jacobian. The matrix is then put in request.matrices, or copied to those rows."""
    cdef Pattern pattern = differences.pattern
    cdef Py_ssize_t m = differences.m, n = differences.n
    cdef Part apart = part[0]
    apart.stride = n
    if pattern is None:
        matrix = block(m, n, &apart.derivatives)
    else:
        entries = block(1, pattern.csr.nnz, &apart.derivatives)[0]
    cdef int reason = difference(differences, &apart, driver)
    if pattern is not None:
        matrix = pattern.csr.__class__((entries, pattern.csr.indices, pattern.csr.indptr),
                                       shape=pattern.csr.shape)
    if part.derivatives == NULL:
        (<list>part.request.matrices)[part.index] = matrix
    else:
        rows_view(part.derivatives, m, n, part.stride)[:] = matrix.toarray()
    return reason


cdef inline Py_ssize_t counted(const Part* part, Py_ssize_t calls) noexcept nogil:
    """How many of these calls count toward maxfun. Calls of a constraint do not."""
    return calls if part.index == 0 else 0


cdef int call_round(Differences differences, Part* part, Driver driver) except -1 nogil:
    """Evaluates one round, a point at a time. Returns RUNNING, or a reason to stop."""
    cdef Request* request = part.request
    cdef const double* point = address(differences.scratch.point)
    cdef Py_ssize_t group
    cdef int k, reason
    differences.reset_point(request)
    for group in range(differences.groups):
        if not differences.pending[group]:
            continue
        for k in range(differences.points):
            if reason := (differences.limits.forbids(request, counted(part, 1))
                          or differences.limits.poll()):
                return reason
            differences.displace(request, group, k)
            request.nfev += counted(part, 1)
            if differences.function.source == COMPLEX_STEP:
                differences.function.imaginary(request.x, point, differences.scratch.values(k))
            else:
                differences.function.values(point, differences.scratch.values(k))
                if part.index == 0:
                    driver.notice(point, differences.scratch.values(k), group)
        differences.restore(request, group)
        differences.take(part, group)
    return RUNNING


cdef int map_round(Differences differences, Part* part, Driver driver,
                   Py_ssize_t count) except -1 with gil:
    """Evaluates all the points of a round in one call of the function's `mapper`."""
    cdef Function function = differences.function
    cdef double* points
    cdef double* values
    cdef Py_ssize_t k
    cdef bint imaginary = function.source == COMPLEX_STEP
    trials, _owner = block(count, function.n, &points), block(count, function.m, &values)
    write_round(differences, part.request, count, points)
    if imaginary:
        trials = to_array(part.request.x, function.n) + 1j * trials
    for k, value in zip(range(count), function.mapper(trials), strict=True):
        function.read_values(function.checked_imaginary(value) if imaginary else value,
                             values + k * function.m)
    take_round(differences, part, driver, values)
    return 0


cdef void write_round(Differences differences, const Request* request, Py_ssize_t count,
                      double* out) noexcept nogil:
    """Writes the first `count` points of the round to `out`, one after the other."""
    cdef Py_ssize_t group, n = differences.n, written = 0
    cdef int k
    differences.reset_point(request)
    for group in range(differences.groups):
        if differences.pending[group]:
            for k in range(min(differences.points, count - written)):
                differences.displace(request, group, k)
                copy(n, address(differences.scratch.point), out + written * n)
                written += 1
            differences.restore(request, group)


cdef void take_round(Differences differences, Part* part, Driver driver,
                     const double* values) noexcept nogil:
    """Passes the values at the points of `write_round` to `differences`, up to maxfun."""
    cdef Request* request = part.request
    cdef Py_ssize_t group
    cdef int k
    differences.reset_point(request)
    for group in range(differences.groups):
        if not differences.pending[group] or differences.limits.forbids(request,
                                                                        differences.points):
            continue
        for k in range(differences.points):
            copy(differences.m, values, differences.scratch.values(k))
            if differences.function.source != COMPLEX_STEP:
                differences.displace(request, group, k)
                driver.notice(address(differences.scratch.point), values, group)
            values += differences.m
        differences.restore(request, group)
        differences.take(part, group)
        request.nfev += differences.points
