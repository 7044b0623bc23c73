/* Kernels on vectors and on sets of vectors. Part of simd_table.h; simd.pxd documents them. */

/* Doubles of each row taken at a time, so that the shared vectors stay in the L1 cache. */
#define CHUNK 1024

static TARGET double NAME(dot)(ptrdiff_t size, const double *x, const double *y)
{
    V acc[4] = {ZERO, ZERO, ZERO, ZERO};
    ptrdiff_t i = 0;
    if (size <= WIDTH)
        return NAME(sum)(AT(x) * AT(y));
    for (; i + 4 * WIDTH <= size; i += 4 * WIDTH)
        FOUR(c) acc[c] += AT(x + i + c * WIDTH) * AT(y + i + c * WIDTH);
    for (; i < size; i += WIDTH)
        acc[0] += AT(x + i) * AT(y + i);
    return NAME(sum)((acc[0] + acc[1]) + (acc[2] + acc[3]));
}

/* max(top, the bits of |value|). Magnitudes are ordered like their bit patterns, with NaN largest.
 * An integer maximum vectorizes without -ffast-math, and keeps a NaN. */
INLINE int64_t NAME(max_bits)(int64_t top, double value)
{
    int64_t bits;
    memcpy(&bits, &value, 8);
    bits &= INT64_MAX;
    return bits > top ? bits : top;
}

INLINE double NAME(from_bits)(int64_t bits)
{
    double value;
    memcpy(&value, &bits, 8);
    return value;
}

static TARGET double NAME(largest)(ptrdiff_t n, const double *x)
{
    int64_t top = 0;
    for (ptrdiff_t i = 0; i < n; i++)
        top = NAME(max_bits)(top, x[i]);
    return NAME(from_bits)(top);
}

static TARGET void NAME(axpby)(ptrdiff_t size, double a, const double *x, double b,
                               const double *y, double *out)
{
    if (y)
        for (ptrdiff_t i = 0; i < size; i += WIDTH)
            AT(out + i) = a * AT(x + i) + b * AT(y + i);
    else
        for (ptrdiff_t i = 0; i < size; i += WIDTH)
            AT(out + i) = a * AT(x + i);
}

static TARGET double NAME(subtract)(ptrdiff_t n, double a, const double *x, const double *y,
                                    double *out)
{
    V squares = ZERO;
    double rest = 0;
    ptrdiff_t i = 0;
    for (; i + WIDTH <= n; i += WIDTH) {
        V v = a * (AT(x + i) - AT(y + i));
        AT(out + i) = v;
        squares += v * v;
    }
    for (; i < n; i++) {
        out[i] = a * (x[i] - y[i]);
        rest += out[i] * out[i];
    }
    return NAME(sum)(squares) + rest;
}

static TARGET void NAME(add_magnitudes)(ptrdiff_t size, double a, const double *x, double *out)
{
    for (ptrdiff_t i = 0; i < size; i += WIDTH)
        AT(out + i) += ABS(a * AT(x + i));
}

static TARGET double NAME(dot_magnitudes)(ptrdiff_t size, double a, const double *x,
                                          const double *y)
{
    V total = ZERO;
    for (ptrdiff_t i = 0; i < size; i += WIDTH)
        total += ABS(a * AT(x + i)) * AT(y + i);
    return NAME(sum)(total);
}

static TARGET void NAME(rotate)(ptrdiff_t size, double c, double s, double *x, double *y)
{
    for (ptrdiff_t i = 0; i < size; i += WIDTH) {
        V a = AT(x + i), b = AT(y + i);
        AT(x + i) = c * a + s * b;
        AT(y + i) = c * b - s * a;
    }
}

INLINE void NAME(project_rows)(ptrdiff_t first, ptrdiff_t last, const int count,
                               double *const *rows, const double *x1, const double *x2,
                               double *out1, double *out2)
{
    V acc1[4] = {ZERO, ZERO, ZERO, ZERO}, acc2[4] = {ZERO, ZERO, ZERO, ZERO};
    for (ptrdiff_t i = first; i < last; i += WIDTH)
        for (int c = 0; c < count; c++) {
            V row = AT(rows[c] + i);
            acc1[c] += row * AT(x1 + i);
            acc2[c] += row * AT(x2 + i);
        }
    if (count == 4) {
        NAME(add_sums)(acc1, out1);
        NAME(add_sums)(acc2, out2);
        return;
    }
    for (int c = 0; c < count; c++) {
        out1[c] += NAME(sum)(acc1[c]);
        out2[c] += NAME(sum)(acc2[c]);
    }
}

static TARGET void NAME(project)(ptrdiff_t first, ptrdiff_t last, ptrdiff_t k,
                                 double *const *rows, const double *x1, const double *x2,
                                 double *out1, double *out2)
{
    for (ptrdiff_t j = 0; j < k; j++)
        out1[j] = out2[j] = 0;
    for (; first < last; first += 8 * CHUNK) {
        ptrdiff_t end = last - first > 8 * CHUNK ? first + 8 * CHUNK : last, j = 0;
        for (; j + 4 <= k; j += 4)
            NAME(project_rows)(first, end, 4, rows + j, x1, x2, out1 + j, out2 + j);
        for (; j + 2 <= k; j += 2)
            NAME(project_rows)(first, end, 2, rows + j, x1, x2, out1 + j, out2 + j);
        if (j < k)
            NAME(project_rows)(first, end, 1, rows + j, x1, x2, out1 + j, out2 + j);
    }
}

INLINE void NAME(add_rows)(ptrdiff_t first, ptrdiff_t last, const int count,
                           double *const *rows, const double *weights, double *out)
{
    const double *row[4];
    double weight[4];
    for (int c = 0; c < count; c++)
        row[c] = rows[c], weight[c] = weights[c];
    for (ptrdiff_t i = first; i < last; i += WIDTH) {
        V total = AT(out + i);
        for (int c = 0; c < count; c++)
            total += weight[c] * AT(row[c] + i);
        AT(out + i) = total;
    }
}

static TARGET void NAME(combine)(ptrdiff_t first, ptrdiff_t last, ptrdiff_t k,
                                 double *const *rows, const double *c1, double *out1,
                                 const double *c2, double *out2, double a, const double *x)
{
    for (; first < last; first += CHUNK) {
        ptrdiff_t end = last - first > CHUNK ? first + CHUNK : last, j = 0;
        if (x)
            NAME(axpby)(end - first, a, x + first, 0, NULL, out1 + first);
        for (; j + 4 <= k; j += 4) {
            NAME(add_rows)(first, end, 4, rows + j, c1 + j, out1);
            if (c2)
                NAME(add_rows)(first, end, 4, rows + j, c2 + j, out2);
        }
        for (; j < k; j++) {
            NAME(add_rows)(first, end, 1, rows + j, c1 + j, out1);
            if (c2)
                NAME(add_rows)(first, end, 1, rows + j, c2 + j, out2);
        }
    }
}
