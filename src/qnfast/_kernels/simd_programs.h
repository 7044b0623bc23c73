/* The interpreter of recordings. Part of simd_table.h. */
#define TILE 32 /* elements taken through successive operations together, to stay in the cache */

#define MAP(code, formula)                                                                      \
    case code:                                                                                  \
        for (int i = 0; i < count; i++, p += step_p, q += step_q, r += step_r) {                \
            const V a = *p, b = *q, c = *r;                                                     \
            (void)b, (void)c;                                                                   \
            out[i] = formula;                                                                   \
        }                                                                                       \
        break;

/* Calls a function of libm or of scipy.special, for one lane at a time. */
#define LANE(p) ((double *)(p))[l]
#define CALL(code, type, ...)                                                                   \
    case code:                                                                                  \
        for (int i = 0; i < count; i++, p += step_p, q += step_q)                               \
            for (int l = 0; l < WIDTH; l++)                                                     \
                LANE(out + i) = ((type)o->function)(__VA_ARGS__);                               \
        break;

INLINE void NAME(elementwise)(const qn_operation *o, V *registers, int first, int count)
{
    const ptrdiff_t step_p = o->steps[0], step_q = o->steps[1], step_r = o->steps[2];
    const V *p = registers + o->operands[0] + step_p * first;
    const V *q = registers + o->operands[1] + step_q * first;
    const V *r = registers + o->operands[2] + step_r * first;
    V *out = registers + o->out + first;
    switch (o->code) {
        MAP(QN_ADD, a + b)
        MAP(QN_SUBTRACT, a - b)
        MAP(QN_MULTIPLY, a * b)
        MAP(QN_DIVIDE, a / b)
        MAP(QN_CHAIN, NAME(chain)(a, b))
        MAP(QN_MAXIMUM, CHOOSE((a > b) | (a != a), a, b))
        MAP(QN_MINIMUM, CHOOSE((a < b) | (a != a), a, b))
        MAP(QN_LESS, ONE_IF(a < b))
        MAP(QN_LESS_EQUAL, ONE_IF(a <= b))
        MAP(QN_EQUAL, ONE_IF(a == b))
        MAP(QN_WHERE, CHOOSE(a != 0, b, c))
        MAP(QN_ABSOLUTE, ABS(a))
        MAP(QN_SQRT, NAME(root)(a))
        MAP(QN_EXP, NAME(exp)(a))
        MAP(QN_LOG, NAME(log)(a))
        MAP(QN_LOG1P, NAME(log1p)(a))
        MAP(QN_LOGADDEXP, NAME(logaddexp)(a, b))
        MAP(QN_POWER, NAME(power)(a, b, c))
        MAP(QN_LOWER_POWER, NAME(lower_power)(a, b, c))
        MAP(QN_SIN, NAME(sine)(a, 0))
        MAP(QN_COS, NAME(sine)(a, 1))
        CALL(QN_CALL, double (*)(double), LANE(p))
        CALL(QN_CALL_PAIR, double (*)(double, double), LANE(p), LANE(q))
        CALL(QN_CALL_SPECIAL, double (*)(double, int), LANE(p), 1)
        CALL(QN_CALL_SPECIAL_PAIR, double (*)(double, double, int), LANE(p), LANE(q), 1)
    }
}

INLINE void NAME(chained_dot)(const qn_operation *o, V *registers)
{
    const V *a = registers + o->operands[0], *b = registers + o->operands[1];
    const ptrdiff_t step_a = o->steps[0], step_b = o->steps[1];
    V sums[4] = {ZERO, ZERO, ZERO, ZERO};
    int i = 0;
    for (; i + 4 <= o->length; i += 4)
        FOUR(k) sums[k] += NAME(chain)(a[(i + k) * step_a], b[(i + k) * step_b]);
    for (; i < o->length; i++)
        sums[0] += NAME(chain)(a[i * step_a], b[i * step_b]);
    registers[o->out] = (sums[0] + sums[1]) + (sums[2] + sums[3]);
}

/* out = b + A a. out may be b. */
INLINE void NAME(linear)(const qn_operation *o, V *registers)
{
    const V *a = registers + o->operands[0], *b = registers + o->operands[1];
    V *out = registers + o->out;
    if (out != b)
        for (int i = 0; i < o->length; i++)
            out[i] = b[i * o->steps[1]];
    for (ptrdiff_t k = 0; k < o->entries;) {
        const int row = o->rows[k];
        V sum = out[row];
        for (; k < o->entries && o->rows[k] == row; k++)
            sum += o->weights[k] * a[o->columns[k] * o->steps[0]];
        out[row] = sum;
    }
}

static TARGET void NAME(interpret)(const qn_operation *o, const qn_operation *end, double *memory)
{
    V *registers = (V *)memory;
    while (o < end) {
        const qn_operation *next = o + 1;
        if (o->length == 1 && o->code <= QN_CHAIN) /* scalar arithmetic skips the tile loops */
            NAME(elementwise)(o, registers, 0, 1);
        else if (o->code == QN_DOT)
            NAME(chained_dot)(o, registers);
        else if (o->code == QN_LINEAR)
            NAME(linear)(o, registers);
        else {
            const int length = o->length;
            while (length > 1 && next < end && next->length == length && next->code < QN_DOT)
                next++;
            for (int first = 0, count; first < length; first += count) {
                count = length - first < 2 * TILE ? length - first : TILE;
                for (const qn_operation *each = o; each < next; each++)
                    NAME(elementwise)(each, registers, first, count);
            }
        }
        o = next;
    }
}
