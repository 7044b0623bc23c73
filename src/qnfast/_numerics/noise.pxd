# Estimates the noise of m functions from a table of differences (More and Wild, "Estimating
# computational noise"). A "line" is seven equally spaced points x + k h. Differences of order 4
# cancel the smooth part of a function, and multiply the standard deviation of noise by sqrt(70).
from libc.math cimport INFINITY, fabs, frexp, ldexp
from libc.stdint cimport uint64_t
from libc.string cimport memset

from qnfast._kernels.loops cimport copy

cdef enum:
    LINE_POINTS = 7

cdef struct NoiseLine:
    int told  # the number of points evaluated so far, not counting x
    bint centred  # the points are k = 1, -1, 2, -2, 3, -3 if true, and k = 1 .. 6 if false

# The differences of one function's values v[0] .. v[6] on a line. Derivatives are by k, at x.
cdef struct Reading:
    double level  # max |v|
    double slope, second  # the first and second derivatives
    double largest_second, largest_third, largest_fourth  # max |difference| of each order
    double median_second, small_second  # the median and the second smallest |second difference|
    double noise  # largest_fourth / sqrt(70)
    bint alternates  # the fourth differences have both signs, as is typical of noise
    # If a kink lies between v[2] and v[4], these are the slopes on its two sides, and the value at
    # the kink when the slopes are opposite.
    double before, after, apex
    double turn, total_second  # sum(second differences) and sum(|second differences|)
    bint constant  # all seven values are equal
    double quantum  # the place value of the lowest bit that is set in any of the values


cdef inline int table_row(const NoiseLine* line, int k) noexcept nogil:
    return k + 3 if line.centred else k


cdef inline void begin_line(NoiseLine* line, bint centred, Py_ssize_t m, const double* at_x,
                            double* table) noexcept nogil:
    """`table` has LINE_POINTS rows of m values, in increasing order of k."""
    line.told, line.centred = 0, centred
    copy(m, at_x, table + table_row(line, 0) * m)


cdef inline int next_multiple(const NoiseLine* line) noexcept nogil:
    """The k of the next point, or 0 once the line is complete."""
    if not 0 <= line.told < LINE_POINTS - 1:
        return 0
    if not line.centred:
        return line.told + 1
    return -(line.told // 2 + 1) if line.told % 2 else line.told // 2 + 1


cdef inline void tell_line(NoiseLine* line, Py_ssize_t m, const double* values,
                           double* table) noexcept nogil:
    copy(m, values, table + table_row(line, next_multiple(line)) * m)
    line.told += 1


cdef inline bint is_stale(double noise, double then, double now) noexcept nogil:
    """Whether a noise estimate made at f = `then` is out of date at f = `now`."""
    return fabs(now - then) > 1e4 * noise


cdef inline double lowest_bit(double value) noexcept nogil:
    cdef int power
    cdef uint64_t digits = <uint64_t>ldexp(fabs(frexp(value, &power)), 53)
    return ldexp(<double>(digits & (~digits + 1)), power - 53) if digits else INFINITY


cdef inline Reading read_line(const NoiseLine* line, Py_ssize_t m, const double* table,
                              Py_ssize_t i) noexcept nogil:
    """Reads function i. The derivatives come from the quartic through the 5 points nearest x."""
    cdef double[LINE_POINTS] v, second, fourth
    cdef Reading reading
    cdef int j, k, smaller
    memset(&reading, 0, sizeof(Reading))
    reading.quantum, reading.constant = INFINITY, True
    for k in range(LINE_POINTS):
        v[k] = table[k * m + i]
        reading.quantum = min(reading.quantum, lowest_bit(v[k]))
        reading.constant &= v[k] == v[0]
        reading.level = max(reading.level, fabs(v[k]))
    for k in range(LINE_POINTS - 2):
        second[k] = (v[k + 2] - v[k + 1]) - (v[k + 1] - v[k])
        reading.largest_second = max(reading.largest_second, fabs(second[k]))
        reading.total_second += fabs(second[k])
        if k:
            reading.largest_third = max(reading.largest_third, fabs(second[k] - second[k - 1]))
    for k in range(LINE_POINTS - 2):
        smaller = 0
        for j in range(LINE_POINTS - 2):
            smaller += fabs(second[j]) < fabs(second[k])
        if smaller <= 1:
            reading.small_second = max(reading.small_second, fabs(second[k]))
        if smaller <= 2:
            reading.median_second = max(reading.median_second, fabs(second[k]))
    for k in range(LINE_POINTS - 4):
        fourth[k] = (second[k + 2] - second[k + 1]) - (second[k + 1] - second[k])
        reading.largest_fourth = max(reading.largest_fourth, fabs(fourth[k]))
        reading.alternates |= (fourth[k] < 0) != (fourth[0] < 0)
    if line.centred:
        reading.slope = (v[4] - v[2]) / 2 - (second[3] - second[1]) / 12
        reading.second = second[2] - fourth[1] / 12
    else:
        reading.slope = v[1] - v[0] - second[0] / 2 + (second[1] - second[0]) / 3 - fourth[0] / 4
        reading.second = second[0] - (second[1] - second[0]) + 11 * fourth[0] / 12
    reading.before, reading.after = v[2] - v[1], v[5] - v[4]
    reading.turn = (v[6] - v[5]) - (v[1] - v[0])
    reading.apex = ((v[2] + reading.before) + (v[4] - reading.after)) / 2
    reading.noise = reading.largest_fourth / 8.4
    return reading
