/* Passes over a packed triangle. Part of simd_table.h; simd.h describes the layout. */

/* Adds the k rank-one terms to count * WIDTH rows of a panel. count = 2 hides the FMA latency. */
INLINE void NAME(update_rows)(double *panel, ptrdiff_t i, const int count, int k,
                              const double *terms, ptrdiff_t stride, double (*weight)[4])
{
    V h[2][4];
    double *at[2];
    for (int v = 0; v < count; v++) {
        at[v] = panel + 4 * ((i + v * WIDTH) & ~(ptrdiff_t)7) + ((i + v * WIDTH) & 7);
        FOUR(c) h[v][c] = AT(at[v] + 8 * c);
        FOUR(c) PREFETCH(at[v] + 8 * c);
    }
    for (int t = 0; t < k; t++)
        for (int v = 0; v < count; v++) {
            V term = AT(terms + t * stride + i + v * WIDTH);
            FOUR(c) h[v][c] += weight[t][c] * term;
        }
    for (int v = 0; v < count; v++)
        FOUR(c) AT(at[v] + 8 * c) = h[v][c];
}

/* Signs of +-1 and a weight of 1/2 are exact, which keeps diagonal blocks exactly symmetric. */
INLINE void NAME(update_panel)(const qn_sweep *job, const int k, double *panel, ptrdiff_t j)
{
    const ptrdiff_t top = j & ~(ptrdiff_t)7, height = job->size - top, stride = job->stride;
    const double *terms = job->terms + top;
    double whole[QN_MAX_TERMS][4], half[QN_MAX_TERMS][4];
    ptrdiff_t i = 0;
    for (int t = 0; t < k; t++)
        FOUR(c) {
            whole[t][c] = job->signs[t] * terms[t * stride + (j & 4) + c];
            half[t][c] = 0.5 * whole[t][c];
        }
    for (; i < 8; i += WIDTH)
        NAME(update_rows)(panel, i, 1, k, terms, stride, half);
    for (; i + 2 * WIDTH <= height; i += 2 * WIDTH)
        NAME(update_rows)(panel, i, 2, k, terms, stride, whole);
    if (i < height)
        NAME(update_rows)(panel, i, 1, k, terms, stride, whole);
}

INLINE void NAME(multiply_panel)(const qn_sweep *job, const double *tile, ptrdiff_t j)
{
    const ptrdiff_t size = job->size;
    const double *x1 = job->x1, *x2 = job->x2;
    double *out1 = job->out1, *out2 = job->out2, at1[4], at2[4];
    V acc1[4] = {ZERO, ZERO, ZERO, ZERO}, acc2[4] = {ZERO, ZERO, ZERO, ZERO};
    FOUR(c) at1[c] = x1[j + c], at2[c] = x2[j + c];
    for (ptrdiff_t row = j & ~(ptrdiff_t)7; row < size; row += 8, tile += 32) {
        FOUR(c) PREFETCH(tile + 8 * c);
        for (int lane = 0; lane < 8; lane += WIDTH) {
            const ptrdiff_t i = row + lane;
            V v1 = AT(x1 + i), v2 = AT(x2 + i), o1 = AT(out1 + i), o2 = AT(out2 + i);
            FOUR(c) {
                V h = AT(tile + 8 * c + lane);
                o1 += at1[c] * h;
                o2 += at2[c] * h;
                acc1[c] += h * v1;
                acc2[c] += h * v2;
            }
            AT(out1 + i) = o1;
            AT(out2 + i) = o2;
        }
    }
    NAME(add_sums)(acc1, out1 + j);
    NAME(add_sums)(acc2, out2 + j);
}

/* Each panel is multiplied while its update has it in cache, so memory sees one pass. */
static TARGET void NAME(sweep)(const qn_sweep *given)
{
    const qn_sweep job = *given; /* a copy, which stores to the matrix cannot alias */
    for (ptrdiff_t j = job.first; j < job.last; j += 4) {
        double *panel = job.matrix + qn_panel_offset(job.size, j);
        if (job.k == 2)
            NAME(update_panel)(&job, 2, panel, j);
        else if (job.k)
            NAME(update_panel)(&job, job.k, panel, j);
        if (job.x1)
            NAME(multiply_panel)(&job, panel, j);
    }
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
