/* Passes over a small full matrix, with its columns `size` apart. Part of simd_table.h;
 * simd.pxd documents them. A product is a sum of columns that stays in registers, so unlike
 * the packed triangle it needs no horizontal sums. */

/* Runs `call` for each strip of rows. A strip begins at row i and is `count` vectors high, where
 * count is a compile-time constant of at most 4. */
#define IN_STRIPS(call)                                                                         \
    for (ptrdiff_t i = 0; i < n; i += 4 * WIDTH) {                                              \
        if (n - i <= WIDTH) { enum { count = 1 }; call; }                                       \
        else if (n - i <= 2 * WIDTH) { enum { count = 2 }; call; }                              \
        else if (n - i <= 3 * WIDTH) { enum { count = 3 }; call; }                              \
        else { enum { count = 4 }; call; }                                                      \
    }
#define STRIP(v) for (int v = 0; v < count; v++)

/* One strip of out = M x. Returns its part of x'Mx. Even and odd columns have separate sums, which
 * halves the latency. For odd n this reads one column of padding. */
INLINE V NAME(strip_product)(ptrdiff_t n, ptrdiff_t size, const int count, ptrdiff_t i,
                             const double *column, const double *x, double *out)
{
    V even[4] = {ZERO, ZERO, ZERO, ZERO}, odd[4] = {ZERO, ZERO, ZERO, ZERO}, form = ZERO;
    column += i;
    for (ptrdiff_t j = 0; j < n; j += 2, column += 2 * size)
        STRIP(v) {
            even[v] += x[j] * AT(column + v * WIDTH);
            odd[v] += x[j + 1] * AT(column + size + v * WIDTH);
        }
    STRIP(v) {
        AT(out + i + v * WIDTH) = even[v] += odd[v];
        form += even[v] * AT(x + i + v * WIDTH);
    }
    return form;
}

static TARGET double NAME(small_product)(ptrdiff_t n, ptrdiff_t size, const double *matrix,
                                         const double *x, double *out)
{
    V form = ZERO;
    IN_STRIPS(form += NAME(strip_product)(n, size, count, i, matrix, x, out))
    return NAME(sum)(form);
}

/* Element (i, j) and element (j, i) take the same roundings, so the matrix stays symmetric. */
INLINE void NAME(strip_update)(ptrdiff_t n, ptrdiff_t size, const int count, ptrdiff_t i,
                               double *column, const qn_terms *terms, const double *a,
                               const double *b, const double *g, double *d)
{
    V signed_a[4], signed_b[4], total[4] = {ZERO, ZERO, ZERO, ZERO};
    const double scale = terms->scale;
    STRIP(v) {
        signed_a[v] = terms->sign[0] * AT(a + i + v * WIDTH);
        signed_b[v] = terms->sign[1] * AT(b + i + v * WIDTH);
    }
    column += i;
    for (ptrdiff_t j = 0; j < n; j++, column += size) {
        const double a_j = a[j], b_j = b[j], g_j = g[j];
        STRIP(v) {
            V h = scale * AT(column + v * WIDTH);
            h += a_j * signed_a[v];
            h += b_j * signed_b[v];
            AT(column + v * WIDTH) = h;
            total[v] -= g_j * h;
        }
    }
    STRIP(v) AT(d + i + v * WIDTH) = total[v];
}

static TARGET void NAME(small_update)(ptrdiff_t n, ptrdiff_t size, double *matrix,
                                      const qn_terms *terms, const double *p, const double *q,
                                      const double *g, double *d)
{
    double a[QN_SMALL], b[QN_SMALL];
    EACH(i, n) {
        AT(a + i) = terms->on_p[0] * AT(p + i) + terms->on_q[0] * AT(q + i);
        AT(b + i) = terms->on_p[1] * AT(p + i) + terms->on_q[1] * AT(q + i);
    }
    IN_STRIPS(NAME(strip_update)(n, size, count, i, matrix, terms, a, b, g, d))
}
