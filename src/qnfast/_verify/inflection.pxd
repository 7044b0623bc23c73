# Detects a possible inflection point. The iterates of x^3 tend to 0 from above, where the curvature
# is positive, so the second-order check alone would accept them. But f falls again beyond 0.
from qnfast._verify.second_order cimport CLEAR_SNR, TRIAL_RATIO, Trials


cdef inline bint may_be_inflection(double decrease, double length, double last_decrease,
                                   double variation) noexcept nogil:
    """Whether the curvature along the Newton step seems to be tending to 0. That step has the given
    `length`, relative to the scales, and promises `decrease`. `variation` is how much f varies.

    Convergence is then only linear, so `decrease` is a fair fraction of the last decrease of f. For
    x^3 the fraction is 0.23, but it is far smaller if the last step corrected other variables.
    """
    return decrease > 1e-3 * last_decrease and (
        decrease / length / length < variation / <double>CLEAR_SNR)


cdef inline void look_beyond(Trials* trials, double length) noexcept nogil:
    """Plans one trial, far beyond the limit of the iterates. `length` is that of the direction."""
    trials.t, trials.most = 1 / length / <double>TRIAL_RATIO, 1
