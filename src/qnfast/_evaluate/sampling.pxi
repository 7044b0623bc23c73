# Calls a function at the points that its differences name, within the limits.
from qnfast._kernels.loops cimport copy, fill
from qnfast._kernels.vectors cimport block, rows_view, to_array
from qnfast._protocol.codes cimport RUNNING
from qnfast._protocol.driver cimport Driver
from qnfast._protocol.request cimport Request


cdef int difference_apart(Evaluator self, Function function, Part* part,
                          Driver driver) except -1 with gil:
    """Into a matrix of its own, where the request has no room in the right order."""
    cdef Pattern pattern = function.differences.pattern
    cdef Part apart = part[0]
    apart.stride = function.n
    if pattern is None:
        matrix = block(function.m, function.n, &apart.derivatives)
    else:
        entries = block(1, pattern.csr.nnz, &apart.derivatives)[0]
    cdef int reason = difference(self, function, &apart, driver)
    if pattern is not None:
        matrix = pattern.csr.__class__((entries, pattern.csr.indices, pattern.csr.indptr),
                                       shape=pattern.csr.shape)
    if part.derivatives == NULL:
        (<list>part.request.matrices)[part.index] = matrix
    else:
        rows_view(part.derivatives, function.m, function.n, part.stride)[:] = matrix.toarray()
    return reason


cdef int difference(Evaluator self, Function function, Part* part, Driver driver) except -1 nogil:
    cdef Rounds* rounds = function.differences.now
    # A part of a gradient is no use, but any point of a system may be its best.
    cdef bint whole_rounds = part.index == 0 and function.m == 1
    cdef Py_ssize_t count = (function.differences.go_on(part) if rounds.open
                             else function.differences.begin(part))
    cdef int reason
    rounds.open = False
    while count:
        if reason := self.limits.forbids(part.request,
                                         count if whole_rounds else not part.index):
            return reason
        if self.kept is not None and (reason := self.limits.poll_now()):
            return reason
        if function.external:
            rounds.open = True
            self.awaited = min(count, self.limits.calls_left(part.request))
            return AWAITING
        if function.mapper is not None:
            sample_together(self, function, part, driver, count)
        elif reason := sample(self, function, part, driver):
            return reason
        count = function.differences.go_on(part)
    return RUNNING


cdef inline void copy_origin(Function function, const Request* request,
                             double* x) noexcept nogil:
    if function.source == COMPLEX_STEP:
        fill(request.n, 0, x)
    else:
        copy(request.n, request.x, x)


cdef int sample(Evaluator self, Function function, Part* part, Driver driver) except -1 nogil:
    """One round of differences, a point at a time."""
    cdef Request* request = part.request
    cdef Rounds* rounds = function.differences.now
    cdef Py_ssize_t group
    cdef double* values
    cdef int k, reason
    copy_origin(function, request, self.point)
    for group in range(function.differences.groups):
        if not rounds.pending[group]:
            continue
        for k in range(rounds.points):
            if reason := self.limits.forbids(request, part.index == 0) or self.limits.poll():
                return reason
            values = self.samples + k * function.m
            function.differences.displace(request, group, k, self.point)
            request.nfev += part.index == 0
            if function.source == COMPLEX_STEP:
                function.imaginary(request.x, self.point, values)
            else:
                function.values(self.point, values)
                if part.index == 0:
                    driver.notice(self.point, values, group)
        function.differences.displace(request, group, -1, self.point)
        function.differences.take(part, group, self.samples)
    return RUNNING


cdef int sample_together(Evaluator self, Function function, Part* part, Driver driver,
                         Py_ssize_t count) except -1 with gil:
    cdef double* points
    cdef double* values
    cdef Py_ssize_t k
    cdef bint imaginary = function.source == COMPLEX_STEP
    trials, _owner = block(count, function.n, &points), block(count, function.m, &values)
    self.awaited = count
    self.write_points(driver, points)
    if imaginary:
        trials = to_array(part.request.x, function.n) + 1j * trials
    for k, value in zip(range(count), function.mapper(trials), strict=True):
        function.read_values(function.checked_imaginary(value) if imaginary else value,
                             values + k * function.m)
    take_round(self, part, driver, values)
    return 0


cdef void take_round(Evaluator self, Part* part, Driver driver,
                     const double* values) noexcept nogil:
    cdef Request* request = driver.request
    cdef Rounds* rounds = self.first.differences.now
    cdef Py_ssize_t group
    cdef int k
    copy(request.n, request.x, self.point)
    for group in range(self.first.differences.groups):
        if not rounds.pending[group] or self.limits.forbids(request, rounds.points):
            continue
        for k in range(rounds.points if self.first.source != COMPLEX_STEP else 0):
            self.first.differences.displace(request, group, k, self.point)
            driver.notice(self.point, values + k * self.first.m, group)
            self.first.differences.displace(request, group, -1, self.point)
        self.first.differences.take(part, group, values)
        request.nfev += rounds.points
        values += rounds.points * self.first.m
