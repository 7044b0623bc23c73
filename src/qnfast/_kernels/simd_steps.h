/* The driver's O(n) passes, fused because at large n each stream from memory counts.
 * Part of simd_table.h; simd.pxd documents them. Plain loops are left to the vectorizer. */

/* A point's fingerprint is its NH hash (Black et al., "UMAC: Fast and Secure Message
 * Authentication"), with keys that are scrambled multiples of the golden ratio. */
#define GOLDEN 0x9E3779B97F4A7C15u

INLINE uint64_t NAME(move_along)(ptrdiff_t n, const double *x, double alpha, const double *d,
                                 double *out)
{
    static const uint64_t first_keys[8] = {GOLDEN,     2 * GOLDEN, 3 * GOLDEN, 4 * GOLDEN,
                                           5 * GOLDEN, 6 * GOLDEN, 7 * GOLDEN, 8 * GOLDEN};
    uint64_t lanes[WIDTH], total = 0;
    W key, bits, hash = ZERO;
    memcpy(&key, first_keys, sizeof key);
    EACH(i, n) {
        V point = AT(x + i);
        if (d)
            point += alpha * AT(d + i);
        AT(out + i) = point;
        memcpy(&bits, &point, sizeof bits);
        hash += NAME(multiply_halves)(bits + (key ^ (key >> 29)));
        key += WIDTH * GOLDEN;
    }
    memcpy(lanes, &hash, sizeof hash);
    for (int lane = 0; lane < WIDTH; lane++)
        total += lanes[lane];
    return total;
}

static TARGET uint64_t NAME(advance)(ptrdiff_t n, const double *x, double alpha,
                                     const double *d, double *out)
{
    return NAME(move_along)(n, x, alpha, d, out);
}

static TARGET uint64_t NAME(advance_within)(ptrdiff_t n, const double *x, double alpha,
                                            const double *d, const double *lower,
                                            const double *upper, double *out, int *clipped)
{
    uint64_t hash = 0;
    int64_t outside = 0;
    for (ptrdiff_t first = 0; first < n; first += CHUNK / 4) {
        ptrdiff_t end = n - first > CHUNK / 4 ? first + CHUNK / 4 : n;
        for (ptrdiff_t i = first; i < end; i++) {
            double low = lower[i], high = upper[i], wanted = x[i] + alpha * d[i];
            double value = wanted < low ? low : wanted;
            value = value > high ? high : value;
            outside += value != wanted;
            out[i] = value;
        }
        hash = hash * GOLDEN + NAME(move_along)(end - first, out + first, 0, NULL, out + first);
    }
    *clipped = outside != 0;
    return hash;
}

static TARGET void NAME(difference)(ptrdiff_t n, const double *x, const double *x_new,
                                    const double *g, const double *g_new, double *s, double *y,
                                    qn_pair *pair)
{
    V sy = ZERO, sg = ZERO, abs_sy = ZERO, s_max = ZERO, x_max = ZERO, g_max = ZERO;
    EACH(i, n) {
        V point = AT(x_new + i), slope = AT(g_new + i), before = AT(g + i);
        V step = point - AT(x + i), change = slope - before, product = step * change;
        AT(s + i) = step;
        AT(y + i) = change;
        sg += step * before;
        sy += product;
        abs_sy += ABS(product);
        s_max = MAX(s_max, ABS(step));
        x_max = MAX(x_max, ABS(point));
        g_max = MAX(g_max, ABS(slope));
    }
    pair->sy = NAME(sum)(sy);
    pair->sg = NAME(sum)(sg);
    pair->abs_sy = NAME(sum)(abs_sy);
    pair->s_max = NAME(max_lane)(s_max);
    pair->x_max = NAME(max_lane)(x_max);
    pair->g_max = NAME(max_lane)(g_max);
}

static TARGET void NAME(raise_peaks)(ptrdiff_t n, const double *g, int16_t *peaks)
{
    for (ptrdiff_t i = 0; i < n; i++) {
        int16_t exponent = (int16_t)(NAME(max_bits)(0, g[i]) >> 52);
        peaks[i] = exponent > peaks[i] ? exponent : peaks[i];
    }
}

static TARGET double NAME(hold)(ptrdiff_t n, const double *x, const double *g,
                                const double *lower, const double *upper, double *free_g,
                                const double *s, double *y)
{
    int64_t top = 0;
    for (ptrdiff_t first = 0; first < n; first += CHUNK / 4) {
        ptrdiff_t end = n - first > CHUNK / 4 ? first + CHUNK / 4 : n;
        for (ptrdiff_t i = first; i < end; i++) {
            double below = x[i] - lower[i], above = upper[i] - x[i], slope = g[i];
            double room = slope > 0 ? below : above;
            free_g[i] = room > 0 ? slope : 0;
            top = NAME(max_bits)(top, room < fabs(slope) ? room : slope);
        }
        for (ptrdiff_t i = first; s && i < end; i++) {
            double change = y[i];
            y[i] = (s[i] == 0) & ((x[i] == lower[i]) | (x[i] == upper[i])) ? 0 : change;
        }
    }
    return NAME(from_bits)(top);
}

static TARGET double NAME(confine)(ptrdiff_t n, const double *x, const double *g,
                                   const double *lower, const double *upper, double *d)
{
    int64_t top = 0;
    for (ptrdiff_t i = 0; i < n; i++) {
        double below = x[i] - lower[i], above = upper[i] - x[i], step = d[i];
        double room = step > 0 ? above : below, downhill = g[i] > 0 ? below : above;
        int moves = (room > 0) & (step != 0) & ((g[i] == 0) | (downhill > 0));
        double reach = room / step;
        d[i] = moves ? step : 0;
        top = NAME(max_bits)(top, moves ? reach : 0);
    }
    return NAME(from_bits)(top);
}
