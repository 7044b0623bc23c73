/* Kernels on sets of vectors that are stored in single precision. Every sum is in double. Part of
 * simd_table.h; simd.pxd documents them. */

INLINE V NAME(widen)(const float *p)
{
#if WIDTH == 8
    return _mm512_cvtps_pd(_mm256_loadu_ps(p));
#elif WIDTH == 4
    return _mm256_cvtps_pd(_mm_loadu_ps(p));
#elif WIDTH == 2
    return (V){p[0], p[1]};
#else
    return *p;
#endif
}

static TARGET void NAME(narrow)(ptrdiff_t count, double factor, const double *restrict x,
                                float *restrict out)
{
    for (ptrdiff_t i = 0; i < count; i++)
        out[i] = (float)(factor * x[i]);
}

INLINE void NAME(project_some)(ptrdiff_t first, ptrdiff_t count, const int k, float *const *rows,
                               const double *x1, const double *x2, double *out1, double *out2)
{
    V acc1[4] = {ZERO, ZERO, ZERO, ZERO}, acc2[4] = {ZERO, ZERO, ZERO, ZERO};
    for (ptrdiff_t i = 0; i < count; i += WIDTH)
        for (int c = 0; c < k; c++) {
            V row = NAME(widen)(rows[c] + first + i);
            acc1[c] += row * AT(x1 + i);
            acc2[c] += row * AT(x2 + i);
        }
    for (int c = 0; c < k; c++)
        out1[c] = NAME(sum)(acc1[c]), out2[c] = NAME(sum)(acc2[c]);
}

static TARGET void NAME(project_singles)(ptrdiff_t first, ptrdiff_t count, ptrdiff_t k,
                                         float *const *rows, const double *x1, const double *x2,
                                         double *out1, double *out2)
{
    ptrdiff_t j = 0;
    for (; j + 4 <= k; j += 4)
        NAME(project_some)(first, count, 4, rows + j, x1, x2, out1 + j, out2 + j);
    for (; j + 2 <= k; j += 2)
        NAME(project_some)(first, count, 2, rows + j, x1, x2, out1 + j, out2 + j);
    if (j < k)
        NAME(project_some)(first, count, 1, rows + j, x1, x2, out1 + j, out2 + j);
}

INLINE void NAME(add_some)(ptrdiff_t first, ptrdiff_t count, const int k, float *const *rows,
                           const double *weights, double *out)
{
    const float *row[5];
    double weight[5];
    for (int c = 0; c < k; c++)
        row[c] = rows[c] + first, weight[c] = weights[c];
    for (ptrdiff_t i = 0; i < count; i += WIDTH) {
        V total = AT(out + i);
        for (int c = 0; c < k; c++)
            total += weight[c] * NAME(widen)(row[c] + i);
        AT(out + i) = total;
    }
}

static TARGET void NAME(add_singles)(ptrdiff_t first, ptrdiff_t count, ptrdiff_t k,
                                     float *const *rows, const double *weights, double *out)
{
    ptrdiff_t j = 0;
    for (; j + 5 <= k; j += 5)
        NAME(add_some)(first, count, 5, rows + j, weights + j, out);
    for (; j < k; j++)
        NAME(add_some)(first, count, 1, rows + j, weights + j, out);
}
