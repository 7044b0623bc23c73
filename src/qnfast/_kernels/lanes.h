/* Many problems at once, one in each lane of a vector. simd.pxd documents the kernels.
 *
 * A register holds one number for each lane, so it is as wide as the kernels' vectors.
 */
#ifndef QN_LANES_H
#define QN_LANES_H

#define QN_MOST_LANES 8
#define QN_LANE_VARIABLES 16 /* with more, the general driver is as fast */

/* The default update, which the lanes share with the driver. rules.pxi gives the reasons. */
#define QN_TREND_WEIGHT 0.375 /* 0.25 costs 2% more evaluations on CUTEst */
#define QN_MOST_LOG_FACTOR 6.64 /* log2 of 100 */
#define QN_MOST_GROWTH 3.
#define QN_LARGEST_PHI 6.
#define QN_HEADROOM 4.
#define QN_LEAST_FACTOR 0.4
#define QN_MOST_FACTOR 3.
#define QN_EASING 0.8

enum {
    QN_ADD, QN_SUBTRACT, QN_MULTIPLY, QN_DIVIDE, QN_CHAIN, QN_MAXIMUM, QN_MINIMUM, QN_LESS,
    QN_LESS_EQUAL, QN_EQUAL, QN_WHERE, QN_ABSOLUTE, QN_SQRT, QN_EXP, QN_LOG, QN_LOG1P,
    QN_LOGADDEXP, QN_POWER, QN_LOWER_POWER, QN_SIN, QN_COS, QN_CALL, QN_CALL_PAIR,
    QN_CALL_SPECIAL, QN_CALL_SPECIAL_PAIR,
    QN_DOT, QN_LINEAR /* these two are not elementwise */
};

typedef struct {
    int code, length, out;
    int operands[3], steps[3]; /* a step of 0 repeats one register for all elements */
    void *function;
    ptrdiff_t entries; /* of a matrix */
    const int *rows, *columns;
    const double *weights;
} qn_operation;

enum { QN_IDLE, QN_STARTING, QN_ITERATING, QN_MEASURING, QN_CHECKING };

typedef double qn_each[QN_MOST_LANES];

typedef struct {
    qn_each x, g, d, x0, lower, upper;
    qn_each last_s, last_y, held; /* of BFGS */
    qn_each scale; /* of BFGS, what differences are taken over; of a fit, the largest J'J[j, j] */
} qn_variable;

typedef struct {
    qn_each phase, f, first_f, nit, rounds, difference_calls;
    qn_each failures; /* trials refused: of BFGS in this search, and of a fit in all */
    qn_each decrease; /* that the model predicts for the next step */
    qn_each alpha, low, high, projected, guessed, last_decrease, trend, last_sy, nskip, gnorm;
    qn_each polishing, measurements, column;
    qn_each refused, damping, size_of_values, least_mean; /* of a fit */
    ptrdiff_t rows[QN_MOST_LANES];
    int n, m, bounded, poisson, automatic;
    double tolerance, most_rounds, most_steps;
    qn_variable *variables;
    double *matrix, *measured; /* n x n registers: H or J'J, and a Hessian by differences */
    double *trial, *values, *columns[QN_LANE_VARIABLES]; /* the question, and its answers */
    double *y, *weights; /* or NULL */
} qn_group;
#endif
