/* The passes that learn a diagonal D. Part of simd_table.h; simd.pxd documents them. */

static TARGET void NAME(shares)(ptrdiff_t count, const double *D, const double *s, const double *y,
                                double per_sy, double *sums)
{
    V yDy = ZERO, sBs = ZERO;
    for (ptrdiff_t i = 0; i < count; i += WIDTH) {
        yDy += AT(y + i) * per_sy * AT(D + i) * AT(y + i);
        sBs += AT(s + i) / AT(D + i) * AT(s + i);
    }
    sums[0] += NAME(sum)(yDy), sums[1] += NAME(sum)(sBs);
}

INLINE V NAME(clip)(V v, double least, double most)
{
    const V zero = ZERO;
    return -MAX(-MAX(v, zero + least), zero - most);
}

static TARGET double NAME(learn)(ptrdiff_t count, double *D, const double *s, const double *y,
                                 double per_sy, const double *weights, double *r)
{
    const double on_yy = weights[0], on_ss = weights[1], on_sy = weights[2];
    const double least = weights[3], most = weights[4];
    V yDy = ZERO;
    for (ptrdiff_t i = 0; i < count; i += WIDTH) {
        V d = AT(D + i), part = AT(y + i) * per_sy;
        V change = d * part * (AT(y + i) * on_yy) - AT(s + i) / d * (AT(s + i) * on_ss)
                   - AT(s + i) * part * on_sy;
        AT(D + i) = d = NAME(clip)(d / (1 + NAME(clip)(change, least, most)), 1e-300, 1e300);
        AT(r + i) *= d;
        yDy += part * d * AT(y + i);
    }
    return NAME(sum)(yDy);
}

static TARGET double NAME(scale)(ptrdiff_t count, const double *D, const double *y, double per_sy,
                                 double *r)
{
    V yDy = ZERO;
    for (ptrdiff_t i = 0; i < count; i += WIDTH) {
        AT(r + i) *= AT(D + i);
        yDy += AT(y + i) * per_sy * AT(D + i) * AT(y + i);
    }
    return NAME(sum)(yDy);
}
