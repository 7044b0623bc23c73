"""Python wrappers of the inline functions in steps.pxd, scales.pxd and progress.pxd, for tests."""
import numpy as np

from qnfast._numerics.scales cimport Scales, guess_scales, size_of
from qnfast._verify cimport progress, scales, steps


def best_step(double noise, double curvature, double span, int points):
    """Returns the best finite-difference step, and the error of the slope with that step."""
    cdef steps.Column column
    column.noise, column.curvature, column.span = noise, curvature, span
    cdef double h = steps.best_step(&column, points)
    return h, steps.step_error(&column, h, points)


def response(double level, double slope, double curvature):
    return scales.response(level, slope, curvature)


def sizes_after(const double[::1] x0, const double[::1] responses):
    """Guesses each variable's magnitude from x0, corrects it with `observe_response`, and returns
    the corrected magnitudes."""
    cdef Scales known
    cdef double[::1] typical = np.empty(len(x0))
    cdef Py_ssize_t j, n = len(x0)
    known.typical = &typical[0]
    guess_scales(&known, n, &x0[0], NULL)
    for j in range(n):
        scales.observe_response(&known, n, &x0[0], j, x0[j], np.abs(x0).max(), responses[j])
    return [size_of(&known, &x0[0], j) for j in range(n)]


def stiffness_of(const double[::1] x, const double[::1] y, double sy):
    return scales.stiffness_of(len(x), &x[0], &y[0], sy)


def idle_steps(gradient_norms):
    cdef progress.Progress made
    progress.clear_progress(&made)
    for gnorm in gradient_norms:
        made.idle += 1
        progress.note_gradient(&made, gnorm)
    return made.idle
