# The second-order check: whether a point that passes a first-order test is a minimizer.
#
# The check looks for directions of low or negative curvature. To find them, it runs conjugate
# gradients on a linear system with the true Hessian and a random right-hand side. The residual is
# r, and the search direction is d. The preconditioner is the solver's inverse Hessian estimate H.
#
# A "product" is a Hessian-vector product, measured as the change y of the gradient g over a step
# s = t * d. Each product also updates H. If H is exact, conjugate gradients need only one product.
# The directions d are conjugate, so the Newton steps along them add up to the full Newton step.
#
# A direction is "flat" if its curvature is negative or too small to measure. A "trial" is an
# evaluation of f in search of a point lower than x. Trials are made along each flat direction, and
# along any extra directions that the solver adds.
#
# `scales[j]` is the distance that counts as a large move of x[j]. The "length" of a step s is
# max |s[j]| / scales[j]. Each solver subclasses SecondOrder, and allocates the vectors.

cdef enum:
    # With up to 8 free variables, the check explores all directions. With more variables, it
    # normally stops after 8 products.
    MAX_PRODUCTS = 8
    # The limit on flat directions. Each one costs several evaluations of f, and finding more than 3
    # suggests that some variables are redundant.
    MAX_FLATS = 3
    # The ratio between successive trial steps. The first trial step has length 1 / TRIAL_RATIO.
    TRIAL_RATIO = 8
    MOST_TRIALS = 12  # the limit on trials along a direction; 12 cover ten orders of magnitude
    CLEAR_SNR = 100  # the signal-to-noise ratio at which a quantity is accurate to 1%
    # A solver may require a trial to decrease f by 4 times as much as H predicted. This margin is
    # needed because H's prediction may be too low by a factor of 2.
    PREDICTION_MARGIN = 4

cdef enum CheckStage:
    PRODUCT
    LONGER  # the last product is to be repeated with a longer step
    TRIAL
    LOWER  # finished: f at the last trial is significantly below f(x)
    CHECKED  # finished: no trial had a significantly lower f

# The state of a search for a lower f at the points x + sign * t * d.
cdef struct Trials:
    double t, sign
    double slope, second  # the first and second derivatives of f along sign * d
    double least  # a trial counts as lower only if it decreases f by more than this
    double longest  # as long as the trials leave f unchanged, t grows up to this limit
    double stride  # the factor by which t grows or shrinks
    # `low` is the largest t that did not increase f. `high` is the smallest t that increased f.
    # Each is 0 until such a t is found.
    double low, high
    # A decrease of f that may be a cancellation error, and awaits a second trial at a nearby t.
    # It is 0 if no decrease awaits confirmation.
    double claimed
    int count, most  # `count` is the number of trials on this side of x; `most` is its limit
    bint both_sides  # the opposite side of x is still to be searched
    bint shrinks  # t shrinks after every trial that is not lower, even if f is unchanged
    bint grows  # t never shrinks; instead, the first trial that increases f ends the search

cdef struct Check:
    CheckStage stage
    int round  # the number of checks so far in this run; it is the seed for the random r
    # The solver sets the following fields after calling `prepare` and before calling `begin`.
    double least  # the smallest decrease of f that is significant
    # The smallest significant decrease along a flat direction, where f may fall by accident.
    double least_if_flat
    double f, rounding  # f(x) and its rounding error
    double error  # the maximum over j of scales[j] * (error in g[j]); 0 for an exact gradient
    double epsilon  # the relative rounding error of the terms that are summed to compute g
    double flat_fraction  # a curvature below this fraction of the largest curvature counts as 0
    double plateau  # along a flat direction where f is constant, trials go out to this length
    # `most` limits the number of products. `most_longer` limits how often one product may be
    # repeated with a longer step.
    int most, most_longer
    bint thorough  # g comes from central differences, and all directions are to be explored
    bint trusts  # a decrease is accepted without a second evaluation nearby to confirm it
    bint near  # when a product's step is lengthened, no x[j] may move by over half its magnitude
    # The number of products allowed beyond `most` while the residual r keeps growing. A growing r
    # indicates a direction of low curvature.
    int spare
    # The check itself sets the remaining fields.
    # `products` counts the products, and `flats` the flat directions. `longer` counts the repeats
    # of the current product. `lines` counts the extra directions requested from the solver.
    int products, flats, longer, lines
    bint done  # no more products are to be taken
    bint complete  # conjugate gradients have converged, so no direction was missed
    bint partial  # the curvature along some direction could not be measured
    bint flat  # the direction of the last product was flat
    bint inconsistent  # in some product, the changes in f and g did not fit a quadratic function
    bint refuted  # the last value of f may be a cancellation error, and must not be used
    double share  # the initial |r|^2, divided by the number of nonzero components of r
    double last_residual  # |r|^2 before the last product
    double max_curvature  # the largest curvature s'y / length(s)^2 of any product so far
    double t  # the last product's step is t * d; during trials, this holds the first trial's t
    # These describe the last product. `sy` is s'y, and `sy_error` is the error in s'y. `mismatch`
    # is the gap between the actual change in f and the quadratic prediction s'g + s'y / 2.
    double sy, sy_error, mismatch
    double decrease  # the decrease of f that the Newton step predicts
    # The part of `decrease` that comes from directions where the slope is larger than its error.
    double sure_decrease
    double hidden  # the largest decrease of f that may go unnoticed because of the error in g
    # The value of f when a check last found a valley too narrow for finite differences to resolve.
    # It is infinite if no check has found such a valley.
    double valley_f
    Trials trials


cdef inline double longest_product() noexcept nogil:
    """The greatest length of a step over which f can be taken to be quadratic."""
    return 3e-2


cdef inline double predicted_at(const Trials* trials, double t) noexcept nogil:
    return -t * (trials.slope + t * trials.second / 2)


cdef class SecondOrder:
    cdef Check* now
    cdef Py_ssize_t n
    cdef const double* scales  # scales[j] is 0 if x[j] is held fixed
    cdef double* r
    cdef double* d
    cdef double* newton  # the Newton step in the subspace of the directions measured so far

    # Clears the state, and sets each r[j] to a random number of magnitude up to level / scales[j].
    cdef void prepare(self, double level) noexcept nogil
    # Starts conjugate gradients. `count` is the number of nonzero components of r.
    cdef void begin(self, Py_ssize_t count) noexcept nogil
    # Configures the check for a problem with few variables and a finite-difference gradient. A
    # curvature then counts as positive whenever it exceeds its own error. If a curvature is too
    # small to measure, the product is repeated with a longer step.
    cdef void seek_flattest(self, bint central) noexcept nogil
    # Chooses the next point to evaluate. Returns VALUES if only f is needed there, and BOTH if f
    # and g are needed. Returns 0 if the check is finished.
    cdef int advance(self) except -1 nogil
    # Receives the result of a product. Over the step s, f changed by `change` and the gradient g
    # changed by y. The rounding error of g[j] is taken to be now.epsilon * |terms[j]|.
    cdef int tell_product(self, double change, const double* s, const double* y, const double* g,
                          const double* terms) except -1 nogil
    # Receives the decrease of f at a trial. An unexpectedly large decrease must be confirmed by a
    # second trial nearby. If `doubts` is true, an expected decrease must be confirmed too.
    cdef void tell_trial(self, double decrease, bint doubts) noexcept nogil
    # Starts trials along d or -d, whichever is downhill. `slope` and `second` are the derivatives
    # of f along d. Returns the settings of the trials, which the caller may change.
    cdef Trials* begin_trials(self, double t, double slope, double second) noexcept nogil
    # Whether a decrease far above `least` may go unnoticed because of the error in g.
    cdef bint is_unresolved(self, double least) noexcept nogil
    cdef double _hidden(self) noexcept nogil
    cdef double length(self, const double* step) noexcept nogil
    cdef double residual(self) noexcept nogil
    cdef bint _place_product(self) except -1 nogil
    cdef bint _lengthen(self, double length, double slope) noexcept nogil
    cdef void _note_unresolved(self) noexcept nogil
    cdef void _leave_out(self, const double* s, double length) noexcept nogil
    cdef bint _place_trial(self) except -1 nogil
    cdef void _end_trials(self) noexcept nogil

    # Methods for each solver to override.

    # Sets d = -H r, and returns the curvature that H predicts along d, which is d' inv(H) d.
    # Returns 0 if H gives no prediction. Returns NaN if d is unusable.
    cdef double precondition(self) except? -1 nogil
    # Makes x + t * d the next point to evaluate. Returns False if that point equals x.
    cdef bint place(self, double t) except -1 nogil
    # Updates H with a pair (s, y) for which s'y > 0. The residual r is updated before this call.
    cdef int learn(self, const double* s, const double* y) except -1 nogil
    # The largest t for which the constraints allow the point x + sign * t * d.
    cdef double room(self, double sign) noexcept nogil
    # Returns the t to use for a product, given a proposed t. `curvature` is the curvature that H
    # predicts along d, or 0 if H gives no prediction.
    cdef double product_step(self, double t, double curvature) noexcept nogil
    # The smallest t at which the step t * d moves some variable by its own magnitude.
    cdef double farthest(self) noexcept nogil
    # Whether the trial step t * d would be too short to decrease f significantly.
    cdef bint is_too_short(self, double t) noexcept nogil
    # Sets d to the solver's next extra direction, and begins trials along d. `now.lines` numbers
    # these directions from 1. Returns False if no direction is left.
    cdef bint further_line(self) except -1 nogil


# Whether the counters in a state loaded from a file are in range, so that every loop ends.
cdef bint is_valid_check(const Check* check) noexcept nogil
# Sets r to a random direction that separates variables whose |x[j]| are equal. For every other
# variable, r[j] is 0. Variables stay equal in this way when a run preserves a symmetry of x0.
# `table` is work space of n doubles.
cdef void across_ties(Py_ssize_t n, const double* x, const double* scales, double* r,
                      double* table) noexcept nogil
