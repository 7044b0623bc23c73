/* A fit's steady iteration, in lanes. Part of simd_table.h.
 *
 * A round forms J'J and J'r at each lane's trial, moves there if the cost has fallen, and places
 * the next trial by Levenberg and Marquardt's step. Here f is |r|^2, or the deviance. */
#define MAX_REFUSALS 4 /* a fit with more than 4 refused trials is left to the general driver */
#define ORDER (QN_LANE_VARIABLES + 3) /* of [J r]'[J r], with room for a last 3 x 3 block */

/* A += C'C, in the 3 x 3 blocks that cover its lower triangle. C is count x k. */
INLINE void NAME(add_products)(int k, const V **C, int count, V A[][ORDER])
{
    C[k] = C[k + 1] = C[k - 1];
    for (int top = 0; top < k; top += 3)
        for (int left = 0; left <= top; left += 3) {
            const V *a[3] = {C[top], C[top + 1], C[top + 2]};
            const V *b[3] = {C[left], C[left + 1], C[left + 2]};
            V sums[9] = {ZERO, ZERO, ZERO, ZERO, ZERO, ZERO, ZERO, ZERO, ZERO};
            for (int i = 0; i < count; i++)
                for (int e = 0; e < 9; e++)
                    sums[e] += a[e / 3][i] * b[e % 3][i];
            for (int e = 0; e < 9; e++)
                A[top + e / 3][left + e % 3] += sums[e];
        }
}

/* Sets A = [J r]'[J r] at the trials, and returns f. A Poisson fit has the weights 1 / sqrt(mean),
 * which make J'J the Fisher information, and J'r the gradient of half the deviance. */
INLINE V NAME(normal_equations)(qn_group *group, V A[][ORDER], V *size_of_values)
{
    const int n = group->n;
    V weighted[QN_LANE_VARIABLES + 1][2 * TILE], factors[2 * TILE];
    V deviance = ZERO, size = ZERO, least_mean = ALL(INFINITY), *r = weighted[n];
    const V *C[ORDER];
    for (int i = 0; i < (n + 3) / 3 * 3; i++)
        for (int j = 0; j < (i + 3) / 3 * 3; j++)
            A[i][j] = ALL(0);
    for (int first = 0, count; first < group->m; first += count) {
        count = group->m - first < 2 * TILE ? group->m - first : TILE;
        const V *values = (V *)group->values + first, *y = (V *)group->y + first;
        for (int j = 0; j < n; j++)
            C[j] = (V *)group->columns[j] + first;
        C[n] = r;
        if (!group->weights)
            for (int i = 0; i < count; i++) {
                r[i] = values[i] - y[i];
                size += values[i] * values[i];
            }
        else {
            const V *w = (V *)group->weights + first;
            if (group->poisson) {
                for (int i = 0; i < count; i++) {
                    M used = w[i] != 0;
                    V excess = values[i] - y[i];
                    V term = excess - NAME(chain)(y[i], NAME(log1p)(excess / y[i]));
                    deviance += CHOOSE(used, 2 * term + 0 * w[i], ALL(0));
                    factors[i] = CHOOSE(used, 1 / NAME(root)(values[i]), ALL(0));
                    SET_IF(used, least_mean, MIN(least_mean, values[i]));
                }
                w = factors;
            }
            for (int i = 0; i < count; i++) {
                V value = CHOOSE(w[i] == 0, ALL(0), values[i]);
                r[i] = w[i] * (value - y[i]);
                size += (w[i] * value) * (w[i] * value);
            }
            for (int j = 0; j < n; j++) {
                for (int i = 0; i < count; i++)
                    weighted[j][i] = CHOOSE(w[i] == 0, ALL(0), w[i] * C[j][i]);
                C[j] = weighted[j];
            }
        }
        NAME(add_products)(n + 1, C, count, A);
    }
    *size_of_values = size;
    AT(group->least_mean) = least_mean;
    return group->poisson ? deviance : A[n][n];
}

/* Solves (J'J + damping diag(scale)) d = -J'r by LDL', over the variables that no bound holds. */
INLINE void NAME(damped_step)(qn_group *group, V *d)
{
    qn_variable *const v = group->variables;
    const int n = group->n;
    const V *A = (V *)group->matrix;
    V L[QN_LANE_VARIABLES][QN_LANE_VARIABLES], per_pivot[QN_LANE_VARIABLES], LD[QN_LANE_VARIABLES];
    for (int i = 0; i < n; i++) {
        V pivot = A[i * n + i] + AT(group->damping) * AT(v[i].scale);
        d[i] = -AT(v[i].g);
        for (int j = 0; j < i; j++) {
            V entry = A[i * n + j];
            for (int k = 0; k < j; k++)
                entry -= LD[k] * L[j][k];
            LD[j] = entry;
            L[i][j] = entry * per_pivot[j];
            pivot -= entry * L[i][j];
            d[i] -= L[i][j] * d[j];
        }
        M held = CHOOSE(AT(v[i].g) > 0, AT(v[i].lower), AT(v[i].upper)) == AT(v[i].x);
        per_pivot[i] = CHOOSE(held, ALL(0), 1 / pivot);
    }
    for (int i = n - 1; i >= 0; i--) {
        d[i] *= per_pivot[i];
        for (int j = i + 1; j < n; j++)
            d[i] -= L[j][i] * d[j];
    }
}

static TARGET unsigned NAME(gauss_newton_round)(qn_group *group)
{
    qn_variable *const v = group->variables;
    const int n = group->n;
    const V phase = AT(group->phase);
    V *A = (V *)group->matrix, new_A[ORDER][ORDER], d[QN_LANE_VARIABLES], size, terms = ZERO;
    V new_f = NAME(normal_equations)(group, new_A, &size), f = AT(group->f), trace = ZERO;
    for (int j = 0; j < n; j++) {
        terms += new_A[j][j] * AT(v[j].x) * AT(v[j].x);
        trace += new_A[j][j];
    }
    V noise = 100 * DBL_EPSILON * DBL_EPSILON * (size + terms); /* r's rounding error, squared */
    V gain = (f - new_f + NAME(root)(noise) * NAME(root)(ABS(new_f))) / AT(group->decrease);
    M starting = phase == QN_STARTING, running = starting | (phase == QN_ITERATING);
    M moves = running & (starting | (gain > 0.1)) & (0 * (new_f + trace) == 0);
    M refused = running & NOT(moves);
    V relief = CHOOSE(gain > 0.75, ALL(0.03), CHOOSE(gain > 0.25, ALL(0.3), ALL(1)));
    V damping = AT(group->damping);
    damping = CHOOSE(refused, MAX(10 * damping, ALL(0.1)), relief * damping);
    AT(group->damping) = CHOOSE(starting, ALL(1e-3), damping);
    AT(group->f) = f = CHOOSE(moves, new_f, f);
    SET_IF(starting, AT(group->first_f), new_f);
    SET_IF(moves, AT(group->size_of_values), size);
    AT(group->phase) = CHOOSE(starting, ALL(QN_ITERATING), phase);
    AT(group->nit) += ONE_IF(moves & NOT(starting));
    AT(group->failures) += CHOOSE(refused, CHOOSE(starting, ALL(INFINITY), ALL(1)), ALL(0));
    AT(group->refused) = ONE_IF(refused);
    AT(group->rounds) += 1;
    for (int i = 0; i < n; i++) {
        SET_IF(moves, AT(v[i].x), AT(group->trial + i * WIDTH));
        SET_IF(moves, AT(v[i].g), new_A[n][i]);
        for (int j = 0; j <= i; j++)
            SET_IF(moves, A[i * n + j], new_A[i][j]);
        AT(v[i].scale) = MAX(AT(v[i].scale), A[i * n + i]);
    }

    NAME(damped_step)(group, d);
    V length = ZERO, radius = ZERO, decrease = ZERO;
    for (int j = 0; j < n; j++) {
        length += AT(v[j].scale) * d[j] * d[j];
        radius += AT(v[j].scale) * AT(v[j].x) * AT(v[j].x);
    }
    V fraction = MIN(NAME(root)(MAX(radius, f) / length), ALL(1));
    M has_digits = moves;
    for (int i = 0; i < n; i++) {
        V x = NAME(clamp)(AT(v[i].x) + fraction * d[i], AT(v[i].lower), AT(v[i].upper));
        V coupled = AT(v[i].g);
        AT(group->trial + i * WIDTH) = x;
        d[i] = x - AT(v[i].x);
        for (int j = 0; j < i; j++)
            coupled += A[i * n + j] * d[j];
        decrease -= d[i] * (2 * coupled + A[i * n + i] * d[i]);
        has_digits &= ABS(d[i]) <= QN_STEP_TOLERANCE * ABS(x);
    }
    AT(group->decrease) = ABS(decrease);
    V allowed =
        CHOOSE(has_digits, ALL(group->tolerance), ALL(QN_FTOL_FACTOR * group->tolerance)) * f;
    M near = moves & (decrease <= MAX(allowed, noise));
    M spent = NAME(is_at_limit)(group) | (AT(group->failures) > MAX_REFUSALS);
    spent |= decrease != decrease;
    SET_IF(spent & running, AT(group->failures), ALL(INFINITY));
    return FLAGS((phase == QN_CHECKING) | near | (running & spent));
}
