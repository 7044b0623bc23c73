# The second-order check: whether a point that passes a first-order test is a minimum.
#
# It solves W p = -r by conjugate gradients, where W is the true Hessian, r is a random vector and
# the solver's H is the preconditioner. Each product with W is one difference of gradients, from
# which H learns. Where H is right, one product ends the solve. Since the directions are conjugate,
# the Newton step is a sum over them, and none has to be kept.
#
# Along a direction whose curvature is negative or too small to measure, trials look for a lower
# point. So they do along any further lines that the solver names. Lengths are in units of the
# scales. A solver supplies the operations at the end of the class, and the vectors.

cdef enum:
    # Up to this many free variables can be spanned at a fair cost. More get this many products.
    MOST_PRODUCTS = 8
    MOST_FLATS = 3  # a model with more is overparametrized, and each costs some trials
    STRIDE = 8  # the ratio of two trials along a line; the first is at 1 / STRIDE of the scales
    MOST_TRIALS = 12  # along one line, which STRIDE takes over ten orders of magnitude
    CLEAR = 100  # times an error: a quantity that is good to 1%
    BEYOND = 4  # times the decrease that H predicts, which can be half of the truth

cdef enum CheckStage:
    PRODUCT
    LONGER  # the same product, over a longer step
    TRIAL
    LOWER  # done: the last trial is significantly lower
    CHECKED  # done: none was

# The trials at x + sign t d.
cdef struct Trials:
    double t, sign
    double slope, second  # of f along sign d
    double least  # decrease that a trial must bring
    double longest  # t up to which the trials grow while f stays level
    double stride
    double low, high  # the longest t that left f as it is, and the shortest that raised it; or 0
    double claimed  # a decrease that a neighbour has yet to bear out
    int count, most
    bint both_sides
    bint shrinks  # only: a level f means that the trial was too far
    bint grows  # only: the first trial that changes f is the last

cdef struct Check:
    CheckStage stage
    int round  # of checking in this run; it seeds r
    # What the solver sets, between `prepare` and `begin`:
    double least  # significant decrease
    double least_if_flat  # along a flat direction, where a little comes by accident
    double f, rounding  # the latter is that of f
    double error  # of the gradient, times the scales
    double epsilon  # the relative rounding error of its terms
    double flat_share  # of the largest curvature: a smaller one counts as 0
    double plateau  # the length up to which a flat direction is followed while f stays level
    int most, most_longer  # products, and times that one may be lengthened
    bint thorough  # see `seek_flattest`
    bint trusts  # any decrease, without a neighbour
    bint near  # no product may change a variable by more than half of its size
    int spare  # further products while r grows, as it does near a direction of little curvature
    # What the products have found:
    int products, flats, longer, lines
    bint done
    bint complete  # r has been solved for, so no direction was missed
    bint partial  # some direction could not be measured
    bint flat  # the last product found no curvature that would limit a step along it
    bint inconsistent  # some product did not fit a quadratic within its error
    bint refuted  # the last value, of a product or a trial, is not to be believed
    double share  # of one direction in the square of the first r
    double last_residual
    double stiffest  # curvature so far
    double t  # the last product's step is t d
    double sy, sy_error, mismatch  # of that product. The last is its miss of the trapezoid rule
    double decrease  # that the Newton step predicts
    double sure_decrease  # the part of it that the error of the gradient cannot explain
    double hidden  # decrease that the error of the gradient could hide
    double lost_at  # f when some check last met a valley that it could not follow, or infinite
    Trials trials


cdef inline double longest_product() noexcept nogil:
    """The length of a difference that stays within f's features."""
    return 3e-2


cdef inline double predicted_at(const Trials* trials, double t) noexcept nogil:
    return -t * (trials.slope + t * trials.second / 2)


cdef class SecondOrder:
    cdef Check* now
    cdef Py_ssize_t n
    cdef const double* scales  # 0 for a variable that is held
    cdef double* r
    cdef double* d
    cdef double* newton  # within the directions measured so far

    # Clears the state, and gives r random entries of up to `level` over the scales.
    cdef void prepare(self, double level) noexcept nogil
    cdef void begin(self, Py_ssize_t count) noexcept nogil
    # For differences in a space that can be spanned: any curvature beyond their error counts, and
    # products grow until they show one.
    cdef void seek_flattest(self, bint central) noexcept nogil
    # Places the next point, and returns what is wanted there; or 0 when done.
    cdef int advance(self) except -1 nogil
    # For a step s, over which f has changed so and its gradient g by y. `terms` make up g.
    cdef int tell_product(self, double change, const double* s, const double* y, const double* g,
                          const double* terms) except -1 nogil
    cdef void tell_trial(self, double decrease, bint doubts) noexcept nogil
    cdef Trials* begin_trials(self, double t, double slope, double second) noexcept nogil
    # Whether the error of differences could hide a decrease that is far more than `least`.
    cdef bint is_unresolved(self, double least) noexcept nogil
    cdef double _hidden(self) noexcept nogil
    cdef double length(self, const double* step) noexcept nogil
    cdef double residual(self) noexcept nogil
    cdef bint _place_product(self) except -1 nogil
    cdef bint _lengthen(self, double length, double slope) noexcept nogil
    cdef void _note_unresolved(self) noexcept nogil
    cdef void _leave_out(self, const double* s, double length) noexcept nogil
    cdef bint _place_trial(self) except -1 nogil
    cdef int _end_trials(self) except -1 nogil

    # The solver's operations.

    # Sets d = -Hr, and returns d'Bd: 0 if that is not known, and NaN if there is no direction.
    cdef double precondition(self) except? -1 nogil
    # Sets the request to x + t d. False if that is x.
    cdef bint place(self, double t) except -1 nogil
    # Takes in a product with a curvature, for which r has been updated.
    cdef int learn(self, const double* s, const double* y) except -1 nogil
    # The largest t at which x + sign t d is allowed.
    cdef double room(self, double sign) noexcept nogil
    # The t for a product along d, given the one that `curvature` asks for.
    cdef double product_step(self, double t, double curvature) noexcept nogil
    # The t at which some variable moves by its own size.
    cdef double farthest(self) noexcept nogil
    # Whether a trial at t would be too short to matter.
    cdef bint is_too_short(self, double t) noexcept nogil
    # Sets d and begins its trials, for the further line numbered `now.lines`. False after the last.
    cdef bint further_line(self) except -1 nogil


# Whether the state, which may have come from a file, bounds every loop.
cdef bint is_valid_check(const Check* check) noexcept nogil
# Sets r to a random vector that would part the variables whose |x[j]| are equal, as they are in a
# run that has kept a symmetry of its start. It is 0 in the others. `table` is room for n doubles.
cdef void across_ties(Py_ssize_t n, const double* x, const double* scales, double* r,
                      double* table) noexcept nogil
