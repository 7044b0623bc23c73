/* Masks and elementary functions on vectors. Part of simd_table.h.
 *
 * Each lane's result depends on that lane alone, to the last bit. */
#if WIDTH > 1
typedef int64_t M __attribute__((vector_size(8 * WIDTH)));
#else
typedef int M;
#endif

INLINE V NAME(all)(double x) { return x - (V)ZERO; }
INLINE W NAME(bits_of)(V v) { W w; memcpy(&w, &v, sizeof w); return w; }
INLINE V NAME(with_bits)(W w) { V v; memcpy(&v, &w, sizeof v); return v; }

INLINE V NAME(choose)(M mask, V a, V b)
{
#if WIDTH > 1
    return (V)((mask & (M)a) | (~mask & (M)b));
#else
    return mask ? a : b;
#endif
}

/* The mask as an integer, with one bit for each lane. */
INLINE unsigned NAME(flags)(M mask)
{
#if WIDTH == 8
    return _mm512_movepi64_mask((__m512i)mask);
#elif WIDTH == 4
    return _mm256_movemask_pd((__m256d)mask);
#elif WIDTH == 2
    return (mask[0] & 1) | (mask[1] & 2);
#else
    return mask;
#endif
}

INLINE V NAME(root)(V v)
{
#if WIDTH == 8
    return _mm512_sqrt_pd(v);
#elif WIDTH == 4
    return _mm256_sqrt_pd(v);
#elif WIDTH == 2
    return (V){sqrt(v[0]), sqrt(v[1])};
#else
    return sqrt(v);
#endif
}

/* Clips x to [lower, upper]. A NaN in x stays NaN. */
INLINE V NAME(clamp)(V x, V lower, V upper) { return MIN(upper, MAX(lower, x)); }

/* a b, where 0 times inf or NaN is 0: the chain rule through a branch that is not taken. */
INLINE V NAME(chain)(V a, V b) { return CHOOSE((a != 0) & (b != 0), a * b, ALL(0)); }

/* floor(log2 x), for a positive normal number. */
INLINE V NAME(exponent)(V x)
{
    return NAME(with_bits)(NAME(bits_of)(x) >> 52 | 0x4330000000000000) - (0x1p52 + 1023);
}

/* x / 2^exponent(x). */
INLINE V NAME(mantissa)(V x)
{
    return NAME(with_bits)((NAME(bits_of)(x) & 0xFFFFFFFFFFFFF) | 0x3FF0000000000000);
}

#define ROUNDER 0x1.8p52 /* x + ROUNDER has the integer nearest to x in its last bits */

/* Cheap approximations of log2(x) and 2^power, by a quadratic in each octave. */
INLINE V NAME(rough_log2)(V x)
{
    V m = NAME(mantissa)(x) - 1;
    return NAME(exponent)(x) + m * (1.346 - 0.346 * m);
}

INLINE V NAME(rough_exp2)(V power)
{
    V rounded = power + (ROUNDER + 1023), m = power - (rounded - (ROUNDER + 1023));
    return NAME(with_bits)(NAME(bits_of)(rounded) << 52) * (1 + m * (0.7 + 0.24 * m));
}

#if WIDTH == 1
INLINE V NAME(exp)(V x) { return exp(x); }
INLINE V NAME(log)(V x) { return log(x); }
INLINE V NAME(power_where)(M mask, V a, V b, V guess) { return mask ? pow(a, b) : guess; }
INLINE V NAME(sine)(V x, int quarters) { return quarters ? cos(x) : sin(x); }
#else
#define LN2_HIGH 0x1.62e42feep-1 /* an integer times this is exact */
#define LN2_LOW 0x1.a39ef35793c76p-33

/* Declares `sum` as the polynomial in x with the given coefficients, highest power first. The even
 * and odd powers are summed separately, which halves the latency. */
#define SERIES(sum, x, ...)                                                                     \
    V sum;                                                                                      \
    {                                                                                           \
        const double c[] = {__VA_ARGS__};                                                       \
        const int count = sizeof c / sizeof *c;                                                 \
        V square = x * x, parts[2] = {ALL(c[0]), ALL(c[1])};                                    \
        for (int i = 2; i < count; i++)                                                         \
            parts[i % 2] = parts[i % 2] * square + c[i];                                        \
        sum = parts[count % 2] * x + parts[1 - count % 2];                                      \
    }

/* exp(x) = 2^k exp(r), with r = x - k log(2) and |r| <= log(2) / 2. */
INLINE V NAME(exp)(V x)
{
    x = NAME(clamp)(x, ALL(-746), ALL(710));
    V k = (x * 1.4426950408889634 + ROUNDER) - ROUNDER, r = x - k * LN2_HIGH - k * LN2_LOW;
    SERIES(series, r, 1. / 479001600, 1. / 39916800, 1. / 3628800, 1. / 362880,
           1. / 40320, 1. / 5040, 1. / 720, 1. / 120, 1. / 24, 1. / 6, 1. / 2)
    series = 1 + (r + r * r * series);
#if WIDTH == 8
    return _mm512_scalef_pd(series, k);
#else /* 2^k is applied as two factors, so that the result can overflow or underflow */
    V half = k * 0.5 + (ROUNDER + 1023), rest = k - half + (2 * ROUNDER + 2046);
    return series * (V)((W)half << 52) * (V)((W)rest << 52);
#endif
}

/* log(x) = k log(2) + 2 atanh((m - 1) / (m + 1)), with x = 2^k m and 1 / 2 < m^2 <= 2. */
INLINE V NAME(log)(V x)
{
#if WIDTH == 8
    V m = _mm512_getmant_pd(x, _MM_MANT_NORM_1_2, _MM_MANT_SIGN_nan), k = _mm512_getexp_pd(x);
#else
    M subnormal = x < DBL_MIN;
    V normal = CHOOSE(subnormal, x * 0x1p54, x), m = NAME(mantissa)(normal);
    V k = NAME(exponent)(normal) - CHOOSE(subnormal, ALL(54), ALL(0));
#endif
    M high = m > 1.4142135623730951;
    k += ONE_IF(high);
    V u = CHOOSE(high, m * 0.5, m) - 1, s = u / (u + 2), z = s * s;
    SERIES(series, z, 2. / 21, 2. / 19, 2. / 17, 2. / 15, 2. / 13, 2. / 11, 2. / 9, 2. / 7, 2. / 5,
           2. / 3)
    V regular = k * LN2_HIGH + (u - (s * (u - z * series) - k * LN2_LOW));
#if WIDTH == 8 /* getmant and getexp already give the right result for 0, inf and NaN */
    return regular;
#else
    V edge = CHOOSE(x == 0, ALL(-INFINITY), CHOOSE(x > 0, x, ALL(NAN)));
    return CHOOSE((x > 0) & (x < INFINITY), regular, edge);
#endif
}

/* libm's pow(a, b) in the lanes of the mask, and `guess` in the others. */
INLINE V NAME(power_where)(M mask, V a, V b, V guess)
{
    if (!FLAGS(mask))
        return guess;
    for (int l = 0; l < WIDTH; l++)
        if (mask[l])
            guess[l] = pow(a[l], b[l]);
    return guess;
}

/* sin(x + quarters pi / 2), from the series at the nearest multiple of pi / 2. */
INLINE V NAME(sine)(V x, int quarters)
{
    V rounded = x * 0.6366197723675814 + ROUNDER, k = rounded - ROUNDER;
    V r = x - k * 0x1.921fb544p0 - k * 0x1.0b4611a6p-34 - k * 0x1.3198a2e037073p-69, z = r * r;
    SERIES(odd, z, -1. / 1307674368000, 1. / 6227020800, -1. / 39916800, 1. / 362880, -1. / 5040,
           1. / 120, -1. / 6)
    SERIES(even, z, 1. / 20922789888000, -1. / 87178291200, 1. / 479001600, -1. / 3628800,
           1. / 40320, -1. / 720, 1. / 24, -1. / 2, 1)
    W quadrant = (W)rounded + quarters;
    V result = (V)((W)CHOOSE(-(M)(quadrant & 1), even, r + r * z * odd) ^ (quadrant >> 1 << 63));
    const unsigned large = FLAGS(ABS(x) > 1e6); /* the reduction to r is then inexact */
    for (int l = 0; large >> l; l++)
        if (large >> l & 1)
            result[l] = quarters ? cos(x[l]) : sin(x[l]);
    return result;
}
#endif

INLINE V NAME(power)(V a, V b, V log_a)
{
    V exponent = b * log_a;
    return NAME(power_where)(exponent != exponent, a, b, NAME(exp)(exponent));
}

/* a^(b - 1), from a^b. */
INLINE V NAME(lower_power)(V a, V b, V power)
{
    M irregular = (power == 0) | (ABS(power) == INFINITY) | (a == 0);
    return NAME(power_where)(irregular, a, b - 1, power / a);
}

/* log(1 + x). The second term corrects for the rounding error of 1 + x. */
INLINE V NAME(log1p)(V x)
{
    V u = 1 + x;
    return NAME(log)(u) + CHOOSE((u > 0) & (u < INFINITY), (x - (u - 1)) / u, ALL(0));
}

INLINE V NAME(logaddexp)(V a, V b)
{
    return MAX(a, b) + NAME(log1p)(NAME(exp)(CHOOSE(a == b, ALL(0), -ABS(a - b))));
}
