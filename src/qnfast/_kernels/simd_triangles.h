/* Passes over a packed triangle. Part of simd_table.h; simd.h describes the layout. */

/* `updates` and `multiplies` are constants at each call, so each use compiles to its own loop.
 * Signs of +-1 and a weight of 1/2 are exact, which keeps diagonal blocks exactly symmetric. */
INLINE void NAME(sweep_panels)(const qn_sweep *job, const int updates, const int multiplies)
{
    const ptrdiff_t size = job->size, stride = job->stride;
    const int k = job->k;
    const double *terms = job->terms, *x1 = job->x1, *x2 = job->x2;
    double *out1 = job->out1, *out2 = job->out2;
    double *tile = job->matrix + qn_panel_offset(size, job->first);
    for (ptrdiff_t j = job->first; j < job->last; j += 4) {
        const ptrdiff_t top = j & ~(ptrdiff_t)7;
        double weights[2][QN_MAX_TERMS][4], at1[4] = {0}, at2[4] = {0};
        V acc1[4] = {ZERO, ZERO, ZERO, ZERO}, acc2[4] = {ZERO, ZERO, ZERO, ZERO};
        for (int t = 0; updates && t < k; t++)
            FOUR(c) {
                weights[0][t][c] = job->signs[t] * terms[t * stride + j + c];
                weights[1][t][c] = 0.5 * weights[0][t][c];
            }
        if (multiplies)
            FOUR(c) at1[c] = x1[j + c], at2[c] = x2[j + c];
        for (ptrdiff_t row = top; row < size; row += 8, tile += 32) {
            FOUR(c) PREFETCH(tile + 8 * c);
            for (int lane = 0; lane < 8; lane += WIDTH) {
                const ptrdiff_t i = row + lane;
                V h[4];
                FOUR(c) h[c] = AT(tile + 8 * c + lane);
                if (updates) {
                    double(*weight)[4] = weights[row == top];
                    for (int t = 0; t < k; t++) {
                        V term = AT(terms + t * stride + i);
                        FOUR(c) h[c] += weight[t][c] * term;
                    }
                    FOUR(c) AT(tile + 8 * c + lane) = h[c];
                }
                if (multiplies) {
                    V v1 = AT(x1 + i), v2 = AT(x2 + i), o1 = AT(out1 + i), o2 = AT(out2 + i);
                    FOUR(c) {
                        o1 += at1[c] * h[c];
                        o2 += at2[c] * h[c];
                        acc1[c] += h[c] * v1;
                        acc2[c] += h[c] * v2;
                    }
                    AT(out1 + i) = o1;
                    AT(out2 + i) = o2;
                }
            }
        }
        if (multiplies) {
            NAME(add_sums)(acc1, out1 + j);
            NAME(add_sums)(acc2, out2 + j);
        }
    }
}

static TARGET void NAME(sweep)(const qn_sweep *job)
{
    if (!job->x1)
        NAME(sweep_panels)(job, 1, 0);
    else if (job->k)
        NAME(sweep_panels)(job, 1, 1);
    else
        NAME(sweep_panels)(job, 0, 1);
}

/* A factor stores its unit diagonal and the zeros above it, so whole tiles can be used. */
static TARGET void NAME(forward)(const double *tile, ptrdiff_t size, double *x1, double *x2,
                                 const double *s, double *lt_s)
{
    for (ptrdiff_t j = 0; j < size; j += 4) {
        const double *corner = tile + (j & 4);
        double z1[4], z2[4];
        V acc[4] = {ZERO, ZERO, ZERO, ZERO};
        FOUR(c) {
            z1[c] = x1[j + c], z2[c] = x2[j + c];
            for (int b = 0; b < c; b++) {
                z1[c] -= corner[8 * b + c] * z1[b];
                z2[c] -= corner[8 * b + c] * z2[b];
            }
        }
        for (ptrdiff_t row = j & ~(ptrdiff_t)7; row < size; row += 8, tile += 32) {
            FOUR(c) PREFETCH(tile + 8 * c);
            for (int lane = 0; lane < 8; lane += WIDTH) {
                const ptrdiff_t i = row + lane;
                V o1 = AT(x1 + i), o2 = AT(x2 + i), step = AT(s + i);
                FOUR(c) {
                    V l = AT(tile + 8 * c + lane);
                    o1 -= z1[c] * l;
                    o2 -= z2[c] * l;
                    acc[c] += l * step;
                }
                AT(x1 + i) = o1;
                AT(x2 + i) = o2;
            }
        }
        FOUR(c) x1[j + c] = z1[c], x2[j + c] = z2[c], lt_s[j + c] = 0;
        NAME(add_sums)(acc, lt_s + j);
    }
}

INLINE void NAME(backward_panels)(double *factor, ptrdiff_t size, const int updates,
                                  const double *changes, double *sums, const double *rhs,
                                  double *out)
{
    memset(out, 0, size * sizeof(double));
    if (updates)
        memset(sums, 0, 2 * size * sizeof(double));
    for (ptrdiff_t j = size - 4; j >= 0; j -= 4) {
        double *tile = factor + qn_panel_offset(size, j);
        const double *corner = tile + (j & 4);
        double change[4][4], known[4] = {0};
        V acc[4] = {ZERO, ZERO, ZERO, ZERO};
        if (updates)
            FOUR(r) FOUR(c) change[r][c] = changes[r * size + j + c];
        /* Rows run upward too, so that memory is one descending stream. */
        tile += 4 * (size - (j & ~(ptrdiff_t)7));
        for (ptrdiff_t row = size - 8; row >= (j & ~(ptrdiff_t)7); row -= 8) {
            tile -= 32;
            FOUR(c) PREFETCH((uintptr_t)(tile + 8 * c) - 4096);
            for (int lane = 0; lane < 8; lane += WIDTH) {
                const ptrdiff_t i = row + lane;
                V solved = AT(out + i), w1 = ZERO, w2 = ZERO;
                if (updates)
                    w1 = AT(sums + i), w2 = AT(sums + size + i);
                for (int c = 3; c >= 0; c--) {
                    V l = AT(tile + 8 * c + lane);
                    if (updates) {
                        V once = l + change[1][c] * w1;
                        w1 += change[0][c] * l;
                        l = once + change[3][c] * w2;
                        w2 += change[2][c] * once;
                        AT(tile + 8 * c + lane) = l;
                    }
                    acc[c] += l * solved;
                }
                if (updates)
                    AT(sums + i) = w1, AT(sums + size + i) = w2;
            }
        }
        NAME(add_sums)(acc, known);
        for (int c = 3; c >= 0; c--) {
            known[c] = rhs[j + c] - known[c];
            for (int b = 3; b > c; b--)
                known[c] -= corner[8 * c + b] * known[b];
        }
        FOUR(c) out[j + c] = known[c];
    }
}

static TARGET void NAME(backward)(double *factor, ptrdiff_t size, const double *changes,
                                  double *sums, const double *rhs, double *out)
{
    if (changes)
        NAME(backward_panels)(factor, size, 1, changes, sums, rhs, out);
    else
        NAME(backward_panels)(factor, size, 0, changes, sums, rhs, out);
}
