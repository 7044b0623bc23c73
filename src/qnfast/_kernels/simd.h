/* The table of kernels, one copy of which is compiled for each instruction set. simd.pxd says what
 * each kernel does.
 *
 * `size` is a vector length padded with zeros to a multiple of 8; `n` is a true length.
 *
 * A packed triangle is a run of panels, each 4 columns wide, from the top of the 8 x 8
 * block on the diagonal down to row `size`. A panel is a run of tiles, 8 rows by 4 columns,
 * column after column. A pass over the triangle is therefore one contiguous stream.
 */
#ifndef QN_SIMD_H
#define QN_SIMD_H
#include <stddef.h>
#include <stdint.h>

#include "lanes.h"

#define QN_MAX_TERMS 16
#define QN_SMALL 32 /* the largest n of the small_ kernels */

/* A symmetric update of rank two at most. terms.pxd gives the formula. */
typedef struct {
    double scale;
    int count;
    double sign[2], on_p[2], on_q[2], determinant;
} qn_terms;

/* M += sum of signs[t] * a a' over the k rows a of `terms`, then out += M x for two x.
 * Diagonal blocks are stored whole at half weight, so that they need no special product.
 * x1 == NULL skips the product. Only columns first .. last - 1 are visited. */
typedef struct {
    double *matrix;
    ptrdiff_t size, first, last;
    int k;
    const double *terms, *signs;
    ptrdiff_t stride;
    const double *x1, *x2;
    double *out1, *out2;
} qn_sweep;

typedef struct {
    double sy, sg, abs_sy; /* s'y, s'g and the sum of |s_i y_i| */
    double s_max, x_max, g_max; /* the largest |s_i|, and |x_i| and |g_i| at the new point */
} qn_pair;

typedef struct {
    const char *name;
    int lanes;
    double (*dot)(ptrdiff_t size, const double *x, const double *y);
    double (*largest)(ptrdiff_t n, const double *x);
    void (*axpby)(ptrdiff_t size, double a, const double *x, double b, const double *y,
                  double *out);
    double (*subtract)(ptrdiff_t n, double a, const double *x, const double *y, double *out);
    void (*add_magnitudes)(ptrdiff_t size, double a, const double *x, double *out);
    double (*dot_magnitudes)(ptrdiff_t size, double a, const double *x, const double *y);
    void (*rotate)(ptrdiff_t size, double c, double s, double *x, double *y);
    void (*project)(ptrdiff_t first, ptrdiff_t last, ptrdiff_t k, double *const *rows,
                    const double *x1, const double *x2, double *out1, double *out2);
    void (*combine)(ptrdiff_t first, ptrdiff_t last, ptrdiff_t k, double *const *rows,
                    const double *c1, double *out1, const double *c2, double *out2,
                    double a, const double *x);
    void (*narrow)(ptrdiff_t count, double factor, const double *x, float *out);
    void (*project_singles)(ptrdiff_t first, ptrdiff_t count, ptrdiff_t k, float *const *rows,
                            const double *x1, const double *x2, double *out1, double *out2);
    void (*add_singles)(ptrdiff_t first, ptrdiff_t count, ptrdiff_t k, float *const *rows,
                        const double *weights, double *out);
    void (*shares)(ptrdiff_t count, const double *D, const double *s, const double *y,
                  double per_sy, double *sums);
    double (*learn)(ptrdiff_t count, double *D, const double *s, const double *y, double per_sy,
                    const double *weights, double *r);
    double (*scale)(ptrdiff_t count, const double *D, const double *y, double per_sy, double *r);
    void (*sweep)(const qn_sweep *job);
    void (*forward)(const double *factor, ptrdiff_t size, double *x1, double *x2,
                    const double *s, double *lt_s);
    void (*backward)(double *factor, ptrdiff_t size, const double *changes, double *sums,
                     const double *rhs, double *out);
    double (*small_product)(ptrdiff_t n, ptrdiff_t size, const double *matrix, const double *x,
                            double *out);
    void (*small_update)(ptrdiff_t n, ptrdiff_t size, double *matrix, const qn_terms *terms,
                         const double *p, const double *q, const double *g, double *d);
    uint64_t (*advance)(ptrdiff_t n, const double *x, double alpha, const double *d, double *out);
    uint64_t (*advance_within)(ptrdiff_t n, const double *x, double alpha, const double *d,
                               const double *lower, const double *upper, double *out,
                               int *clipped);
    void (*difference)(ptrdiff_t n, const double *x, const double *x_new, const double *g,
                       const double *g_new, double *s, double *y, qn_pair *pair);
    void (*raise_peaks)(ptrdiff_t n, const double *g, int16_t *peaks);
    double (*hold)(ptrdiff_t n, const double *x, const double *g, const double *lower,
                   const double *upper, double *free_g, const double *s, double *y);
    double (*confine)(ptrdiff_t n, const double *x, const double *g, const double *lower,
                      const double *upper, double *d);
    void (*interpret)(const qn_operation *first, const qn_operation *end, double *registers);
    unsigned (*bfgs_round)(qn_group *group);
    void (*bfgs_trials)(qn_group *group);
    unsigned (*gauss_newton_round)(qn_group *group);
} qn_kernels;

/* The widest kernels that this CPU runs, but none wider than `limit` (a name, or NULL). */
const qn_kernels *qn_select(const char *limit);

static inline ptrdiff_t qn_panel_offset(ptrdiff_t size, ptrdiff_t column)
{
    ptrdiff_t block = column / 8;
    return 8 * block * size - 32 * block * (block - 1) + (column & 4) * (size - 8 * block);
}
#endif
