/* The driver's O(n) passes, fused because at large n each stream from memory counts.
 * Part of simd_table.h; simd.pxd documents them. Plain loops are left to the vectorizer. */

/* A term of the NH hash (Black et al., "UMAC: Fast and Secure Message Authentication"). */
INLINE uint64_t NAME(fingerprint)(double value, uint32_t i)
{
    uint64_t bits, key = (uint64_t)(i + 1) * 0x9E3779B1u;
    memcpy(&bits, &value, 8);
    bits += (key ^ (key >> 13)) + ((key ^ (key >> 7)) << 32);
    return (bits & 0xFFFFFFFFu) * (bits >> 32);
}

static TARGET uint64_t NAME(advance)(ptrdiff_t n, const double *x, double alpha,
                                     const double *d, const double *lower, const double *upper,
                                     double *out, int *clipped)
{
    uint64_t hash = 0;
    int64_t outside = 0;
    if (!lower)
        for (ptrdiff_t i = 0; i < n; i++) {
            out[i] = x[i] + alpha * d[i];
            hash += NAME(fingerprint)(out[i], (uint32_t)i);
        }
    else
        for (ptrdiff_t i = 0; i < n; i++) {
            double low = lower[i], high = upper[i], wanted = x[i] + alpha * d[i];
            double value = wanted < low ? low : wanted;
            value = value > high ? high : value;
            outside += value != wanted;
            out[i] = value;
            hash += NAME(fingerprint)(value, (uint32_t)i);
        }
    *clipped = outside != 0;
    return hash;
}

static TARGET void NAME(difference)(ptrdiff_t size, const double *x, const double *x_new,
                                    const double *g, const double *g_new, double *s, double *y,
                                    qn_pair *pair)
{
    V sy = ZERO, sg = ZERO, abs_sy = ZERO;
    int64_t s_max = 0, x_max = 0;
    for (ptrdiff_t first = 0; first < size; first += CHUNK / 4) {
        ptrdiff_t end = size - first > CHUNK / 4 ? first + CHUNK / 4 : size;
        for (ptrdiff_t i = first; i < end; i += WIDTH) {
            V step = AT(x_new + i) - AT(x + i), change = AT(g_new + i) - AT(g + i);
            V product = step * change;
            sg += step * AT(g + i);
            sy += product;
            abs_sy += NAME(absolute)(product);
            AT(s + i) = step;
            AT(y + i) = change;
        }
        for (ptrdiff_t i = first; i < end; i++) {
            s_max = NAME(larger)(s_max, s[i]);
            x_max = NAME(larger)(x_max, x_new[i]);
        }
    }
    pair->sy = NAME(sum)(sy);
    pair->sg = NAME(sum)(sg);
    pair->abs_sy = NAME(sum)(abs_sy);
    pair->s_max = NAME(magnitude)(s_max);
    pair->x_max = NAME(magnitude)(x_max);
}

static TARGET void NAME(raise_peaks)(ptrdiff_t n, const double *g, int16_t *peaks)
{
    for (ptrdiff_t i = 0; i < n; i++) {
        int16_t exponent = (int16_t)(NAME(larger)(0, g[i]) >> 52);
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
            top = NAME(larger)(top, room < fabs(slope) ? room : slope);
        }
        for (ptrdiff_t i = first; s && i < end; i++) {
            double change = y[i];
            y[i] = (s[i] == 0) & ((x[i] == lower[i]) | (x[i] == upper[i])) ? 0 : change;
        }
    }
    return NAME(magnitude)(top);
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
        top = NAME(larger)(top, moves ? reach : 0);
    }
    return NAME(magnitude)(top);
}
