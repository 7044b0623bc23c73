# Calls the user's function at the finite-difference points that a `Differences` object chooses.
# Stops at the limits `maxfun` and `maxtime`.
#
# A "round" is a set of such points that are all known in advance. One Jacobian may take several
# rounds. `part` holds the arrays for one function's values and derivatives. The return code RUNNING
# means that the solver may go on. A code such as MAXFUN names the limit that stops it.
# Uses: differences, functions, pattern
from qnfast._kernels.loops cimport copy
from qnfast._kernels.vectors cimport block, rows_view, to_array
from qnfast._kernels.views cimport address
from qnfast._protocol.codes cimport RUNNING
from qnfast._protocol.driver cimport Driver
from qnfast._protocol.request cimport Request

cdef enum:
    # A return code. It means that the caller must evaluate the function and pass the values in.
    AWAITING = 100


cdef int difference(Differences differences, Part* part, Driver driver) except -1 nogil:
    """Computes a Jacobian, and returns RUNNING once it is complete. If a limit stops the work,
    returns the limit's code. If the caller must evaluate the function, returns AWAITING. The caller
    then supplies the values, and calls this again to continue."""
    cdef Py_ssize_t count = (differences.go_on(part) if differences.awaited
                             else differences.begin(part))
    cdef int reason
    differences.awaited = 0
    while count:
        # An incomplete gradient is useless. So for a scalar function, a round starts only if
        # `maxfun` allows all its calls. For a vector function, even one call is worth making, since
        # its point may be the best so far.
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
    """Computes the Jacobian in a newly allocated matrix. This is needed in two cases. If `part` has
    no array for the Jacobian, the matrix is put in `request.matrices`. If the Jacobian is sparse
    but the array in `part` is dense, the matrix is copied into that array."""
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
    """Returns how many of the `calls` count toward `maxfun`. A constraint's calls do not count."""
    return calls if part.index == 0 else 0


cdef int call_round(Differences differences, Part* part, Driver driver) except -1 nogil:
    """Evaluates the points of one round, one at a time. Returns RUNNING, or the code of the limit
    that stopped the round."""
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
    """Evaluates all the points of a round in one call of `function.mapper`."""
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
    """Gives `differences` the function's `values` at the points that `write_round` wrote. Values
    that would take the number of calls beyond `maxfun` are ignored."""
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
