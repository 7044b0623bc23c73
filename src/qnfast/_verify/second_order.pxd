# The second-order check: whether a point that passes a first-order test is a minimizer.
#
# The check solves W p = -r by conjugate gradients, where W is the true Hessian, r starts random and
# the solver's H is the preconditioner. A "product" is a Hessian-vector product W s, measured as the
# change y of the gradient over a step s = t d. Each product updates H. If H is exact, one product
# ends the solve. The directions d are conjugate, so their Newton steps sum to the full one.
#
# A direction is "flat" if its curvature is negative or too small to measure. Along flat directions,
# and along any extra directions that the solver adds, "trials" evaluate f in search of a lower
# point. scales[j] is the move of x[j] that counts as large, and the "length" of a step s is
# max |s[j]| / scales[j]. Each solver subclasses SecondOrder, and supplies the vectors.

cdef enum:
    # With up to 8 free variables the check explores all directions. With more, it takes 8 products.
    MAX_PRODUCTS = 8
    MAX_FLATS = 3  # each flat direction costs trials, and more than 3 suggest redundant variables
    TRIAL_RATIO = 8  # the ratio of successive trial steps; the first has the length 1 / TRIAL_RATIO
    MOST_TRIALS = 12  # trials along one direction, enough to cover ten orders of magnitude
    CLEAR_SNR = 100  # a quantity over 100 times its error is accurate to 1%
    # A decrease must be over 4 times the one that H predicts, since that may be 2 times too low.
    PREDICTION_MARGIN = 4

cdef enum CheckStage:
    PRODUCT
    LONGER  # the last product is to be repeated with a longer step
    TRIAL
    LOWER  # finished: f at the last trial is significantly below f(x)
    CHECKED  # finished: no trial had a significantly lower f

# The search for a lower point among the trials x + sign t d.
cdef struct Trials:
    double t, sign
    double slope, second  # the first and second derivatives of f along sign d
    double least  # the decrease that a trial must exceed to count as lower
    double longest  # t grows up to this limit while f stays unchanged
    double stride  # the factor by which t grows or shrinks
    double low, high  # the longest t that did not increase f, and the shortest that did; or 0
    double claimed  # a decrease to be confirmed at a nearby t, in case it is cancellation; or 0
    int count, most  # the trials made on this side of x, and their limit
    bint both_sides  # the side -sign is still to be searched
    bint shrinks  # t only shrinks: a trial that leaves f unchanged counts as too long
    bint grows  # t only grows: the first trial that increases f ends the search

cdef struct Check:
    CheckStage stage
    int round  # the number of checks in this run, which seeds r
    # The solver sets these between `prepare` and `begin`:
    double least  # the smallest decrease of f that is significant
    double least_if_flat  # replaces `least` along a flat direction, where f may fall by accident
    double f, rounding  # f(x) and its rounding error
    double error  # the largest (error of g[j]) * scales[j]; 0 for an exact gradient
    double epsilon  # the relative rounding error of the terms that make up g
    double flat_fraction  # a curvature below this fraction of the largest counts as 0
    double plateau  # a flat direction is followed up to this length while f stays unchanged
    int most, most_longer  # the limits on products, and on the repeats of one with a longer step
    bint thorough  # g comes from central differences, and all directions are to be explored
    bint trusts  # a decrease is accepted without a second evaluation nearby to confirm it
    bint near  # a lengthened product may move no variable by over half of its magnitude
    int spare  # extra products allowed while r grows, as it does near a direction of low curvature
    # The check itself sets these:
    int products, flats, longer, lines  # counts: products, flat and extra directions, repeats
    bint done  # no more products are to be taken
    bint complete  # conjugate gradients have converged, so no direction was missed
    bint partial  # the curvature along some direction could not be measured
    bint flat  # the direction of the last product was flat
    bint inconsistent  # f and g did not fit a quadratic, within their errors, in some product
    bint refuted  # the last value of f may be spoilt by cancellation, and must not be used
    double share  # |r|^2 at the start, divided by the number of its components
    double last_residual  # |r|^2 before the last product
    double max_curvature  # the largest curvature so far, s'y / length(s)^2
    double t  # the step of the last product is t d; during trials, this is their first t
    double sy, sy_error, mismatch  # last product: s'y, its error, |change in f - g's - s'y / 2|
    double decrease  # the decrease of f that the Newton step predicts
    double sure_decrease  # the part of `decrease` from slopes that exceed the gradient's error
    double hidden  # the largest decrease of f that may go unnoticed because of the error in g
    double valley_f  # f when a check last met a valley too narrow for finite differences; or inf
    Trials trials


cdef inline double longest_product() noexcept nogil:
    """The greatest length of a step over which f can be taken to be quadratic."""
    return 3e-2


cdef inline double predicted_at(const Trials* trials, double t) noexcept nogil:
    return -t * (trials.slope + t * trials.second / 2)


cdef class SecondOrder:
    cdef Check* now
    cdef Py_ssize_t n
    cdef const double* scales  # 0 for a variable that is held fixed
    cdef double* r
    cdef double* d
    cdef double* newton  # the Newton step within the directions measured so far

    # Clears the state, and sets each r[j] to a random number of magnitude up to level / scales[j].
    cdef void prepare(self, double level) noexcept nogil
    # Starts the solve, for an r with `count` components that are not 0.
    cdef void begin(self, Py_ssize_t count) noexcept nogil
    # Sets up the check for a finite-difference g in few variables. Any curvature above its error
    # counts as positive, and a product's step is lengthened until the curvature exceeds that error.
    cdef void seek_flattest(self, bint central) noexcept nogil
    # Sets the next point to evaluate. Returns VALUES for f, BOTH for f and g, or 0 when finished.
    cdef int advance(self) except -1 nogil
    # Receives a product: over the step s, f has changed by `change`, and the gradient from g to g +
    # y. The rounding error of g[j] is epsilon * |terms[j]|.
    cdef int tell_product(self, double change, const double* s, const double* y, const double* g,
                          const double* terms) except -1 nogil
    # Receives the decrease of f at a trial. If `doubts`, even an expected one must be confirmed.
    cdef void tell_trial(self, double decrease, bint doubts) noexcept nogil
    # Starts trials downhill, given f's derivatives along d. The caller may change their settings.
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

    # Sets d = -Hr. Returns the curvature d' inv(H) d; 0 if that is unknown; NaN if d is unusable.
    cdef double precondition(self) except? -1 nogil
    # Makes x + t d the next point to evaluate. Returns False if that point equals x.
    cdef bint place(self, double t) except -1 nogil
    # Updates H with a product of positive curvature. r has already been updated.
    cdef int learn(self, const double* s, const double* y) except -1 nogil
    # The largest t for which x + sign t d is allowed.
    cdef double room(self, double sign) noexcept nogil
    # Lets the solver adjust the t proposed for a product. `curvature` is H's prediction, or 0.
    cdef double product_step(self, double t, double curvature) noexcept nogil
    # The t at which some variable moves by its own magnitude.
    cdef double farthest(self) noexcept nogil
    # Whether a trial at t would be too short to matter.
    cdef bint is_too_short(self, double t) noexcept nogil
    # Sets d to extra direction number `now.lines`, and begins its trials. False if none is left.
    cdef bint further_line(self) except -1 nogil


# Whether the counters in a state loaded from a file are in range, so that every loop ends.
cdef bint is_valid_check(const Check* check) noexcept nogil
# Sets r to a random vector that moves variables of equal |x[j]| apart, and is 0 in the others. Such
# ties arise when a run preserves a symmetry of x0. `table` is work space of n doubles.
cdef void across_ties(Py_ssize_t n, const double* x, const double* scales, double* r,
                      double* table) noexcept nogil
