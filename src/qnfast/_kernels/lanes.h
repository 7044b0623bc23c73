/* Many problems at once, one in each lane of a vector. simd.pxd documents the kernels.
 *
 * A "register" is one such vector in memory: it holds one double for each lane.
 */
#ifndef QN_LANES_H
#define QN_LANES_H

#define QN_MOST_LANES 8
#define QN_LANE_VARIABLES 16 /* with more variables, the general driver is as fast */

/* Constants of the default update of H, which the lanes share with the general driver.
 * _models/hessian/rules.pxi gives the reasons. */
#define QN_TREND_WEIGHT 0.375 /* the newest step's weight in `trend`; 0.25 costs 2% on CUTEst */
#define QN_MOST_LOG_FACTOR 6.64 /* log2(100), the limit on one step's |log2 self-scaling factor| */
#define QN_MOST_GROWTH 3. /* the largest factor by which H grows before an update */
#define QN_LARGEST_PHI 6. /* the limit on SR1's phi in the Broyden family */
#define QN_HEADROOM 4. /* the first update scales H by 4 s'y / y'Hy */
#define QN_LEAST_FACTOR 0.4 /* Biggs's factor on y is clipped to [0.4, 3] */
#define QN_MOST_FACTOR 3.
#define QN_EASING 0.8 /* H may grow only if Biggs's factor is below 0.8 */

/* The end of a fit, which they share too. _solvers/least_squares/success.pxi has the test. */
#define QN_STEP_TOLERANCE 3e-5
#define QN_FTOL_FACTOR 1e-4

enum {
    QN_ADD, QN_SUBTRACT, QN_MULTIPLY, QN_DIVIDE, QN_CHAIN, QN_MAXIMUM, QN_MINIMUM, QN_LESS,
    QN_LESS_EQUAL, QN_EQUAL, QN_WHERE, QN_ABSOLUTE, QN_SQRT, QN_EXP, QN_LOG, QN_LOG1P,
    QN_LOGADDEXP, QN_POWER, QN_LOWER_POWER, QN_SIN, QN_COS, QN_CALL, QN_CALL_PAIR,
    QN_CALL_SPECIAL, QN_CALL_SPECIAL_PAIR,
    QN_DOT, QN_LINEAR /* these two are not elementwise */
};

/* One operation of a recorded program. It writes `length` registers, from register `out` on. */
typedef struct {
    int code, length, out;
    int operands[3], steps[3]; /* each operand's first register, and its stride of 1 or 0 */
    void *function; /* the C function that a QN_CALL code calls */
    ptrdiff_t entries; /* with the three arrays below, the sparse matrix of QN_LINEAR */
    const int *rows, *columns;
    const double *weights;
} qn_operation;

enum { QN_IDLE, QN_STARTING, QN_ITERATING, QN_MEASURING, QN_CHECKING };

typedef double qn_each[QN_MOST_LANES]; /* a number for each lane. A flag is 1 or 0 */

typedef struct {
    qn_each x, g, d, x0, lower, upper;
    qn_each last_s, last_y, held; /* BFGS: the last pair, and a flag for being held by a bound */
    qn_each scale; /* BFGS: the unit of difference steps. Fits: the largest J'J[j, j] so far */
} qn_variable;

typedef struct {
    qn_each phase, f, first_f, nit, nskip;
    qn_each rounds, difference_calls; /* the trials evaluated, and further calls for differences */
    qn_each failures; /* refused trials: in this search (BFGS), or in all (fits). inf if stalled */
    qn_each decrease; /* the decrease of f that the model predicts for the next step */
    /* BFGS only. */
    qn_each alpha, low, high; /* the step length and its bracket. An end not yet found is 0 */
    qn_each projected, guessed; /* flags: the trial was clipped to the bounds; H is still H0 */
    qn_each last_decrease, trend, last_sy, gnorm;
    qn_each polishing; /* the number of steps that predicted a tiny decrease */
    qn_each measurements, column; /* how often `measured` was begun, and its current column */
    /* Fits only. */
    qn_each refused, damping; /* a flag for a refused last trial; Levenberg-Marquardt's parameter */
    qn_each size_of_values, least_mean; /* |weights * values|^2; a Poisson fit's smallest value */
    ptrdiff_t rows[QN_MOST_LANES]; /* the index in the batch of each lane's problem */
    int n, m, bounded, poisson, automatic; /* `automatic` means that no gtol was given */
    double tolerance, most_rounds, most_steps;
    qn_variable *variables;
    double *matrix, *measured; /* n x n registers each: H or J'J, and a Hessian by differences */
    double *trial, *values, *columns[QN_LANE_VARIABLES]; /* x to evaluate, f there, and df/dx[j] */
    double *y, *weights; /* a fit's data and weights. `weights` may be NULL */
} qn_group;
#endif
