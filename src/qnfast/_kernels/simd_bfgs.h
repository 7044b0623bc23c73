/* The default minimization's steady iteration, in lanes. Part of simd_table.h.
 *
 * A round judges one trial in each lane by the weak Wolfe conditions. Where it is accepted, the
 * lane moves and updates H, by the formulas of _models/hessian/rules.pxi. */
#define MAX_FAILURES 12 /* a lane stalls once one line search has refused more than 12 trials */

INLINE M NAME(is_at_limit)(const qn_group *group)
{
    return (AT(group->rounds) >= group->most_rounds) | (AT(group->nit) >= group->most_steps);
}

/* The ratio of the next step length to the last, given change = (f(x + s) - f(x)) / |s'g(x)| and
 * slope = s'g(x + s) / |s'g(x)|. As in the general line search, it takes the minimum of a cubic,
 * of a quadratic, or against a steep wall, of a power law. */
INLINE V NAME(next_length)(V change, V slope, M too_short)
{
    V theta = slope - 1 - 3 * change, root = NAME(root)(theta * theta + slope);
    V cubic = 1 - (slope + root - theta) / (slope + 1 + 2 * root);
    V quadratic = 0.5 / (change + 1), power = 2 * (slope + 1) * quadratic;
    V shorter = CHOOSE((change > 0) & (quadratic < cubic), (cubic + quadratic) / 2, cubic);
    V against_wall = NAME(rough_exp2)(NAME(rough_log2)(slope + 1) / (1 - power));
    SET_IF((change > 0) & (power > 3), shorter, MIN(ALL(0.5), against_wall));
    shorter = CHOOSE(shorter == shorter, NAME(clamp)(shorter, ALL(1e-3), ALL(0.9)), ALL(0.2));
    V longer = CHOOSE(cubic > 1, NAME(clamp)(cubic, ALL(2), ALL(10)), ALL(10));
    return CHOOSE(too_short, longer, shorter);
}

/* Sets the next step length, supposing that the trial is refused, and narrows [low, high]. */
INLINE void NAME(narrow_search)(qn_group *group, int n, const V *s, V change, V slope, M too_short)
{
    qn_variable *const v = group->variables;
    V alpha = AT(group->alpha), longest = ZERO;
    if (group->bounded) { /* cut alpha to where the last moving variable has met its bound */
        for (int j = 0; j < n; j++)
            longest = MAX(s[j] / AT(v[j].d), longest);
        alpha = MIN(longest, alpha);
    }
    V low = AT(group->low) = CHOOSE(too_short, alpha, AT(group->low));
    V high = AT(group->high) = CHOOSE(too_short, AT(group->high), alpha);
    V factor = NAME(next_length)(change, slope, too_short);
    SET_IF(AT(group->projected) != 0, factor, MIN(factor, ALL(0.3))); /* the path has kinks */
    AT(group->alpha) = CHOOSE(low * high > 0, NAME(root)(low * high), alpha * factor);
}

/* The factor by which H grows before its update: 2^trend, where trend is a running mean of
 * log2 sqrt(s'Bs / y'Hy). */
INLINE V NAME(growth)(qn_group *group, M updates, V sBs_over_yHy)
{
    V log2 = NAME(rough_log2)(sBs_over_yHy) / 2, trend = AT(group->trend);
    log2 = NAME(clamp)(log2, ALL(-QN_MOST_LOG_FACTOR), ALL(QN_MOST_LOG_FACTOR));
    AT(group->trend) = trend = CHOOSE(updates, trend + QN_TREND_WEIGHT * (log2 - trend), trend);
    trend = MAX(trend, ALL(0));
    return MIN(1 + trend * (0.62 + 0.405 * trend), ALL(QN_MOST_GROWTH)); /* about 2^trend */
}

/* Makes (s, y) conjugate to the last pair where f is nearly quadratic, and stores it as the last
 * pair. `conjugate` in _models/hessian/rules.pxd explains the formulas. */
INLINE void NAME(conjugate)(qn_group *group, int n, M updates, V *s, V *y, V *sy, V *sBs)
{
    qn_variable *const v = group->variables;
    V last_sy = AT(group->last_sy), per_last_sy = 1 / last_sy, a = ZERO, b = ZERO;
    for (int j = 0; j < n; j++) {
        a += s[j] * AT(v[j].last_y);
        b += y[j] * AT(v[j].last_s);
    }
    a *= per_last_sy, b *= per_last_sy;
    V new_sy = *sy - a * b * last_sy;
    M holds = updates & (new_sy > 1e-4 * *sy) & ((a - b) * (a - b) * last_sy < 1e-3 * new_sy);
    SET_IF(holds, *sy, new_sy);
    SET_IF(holds, *sBs, *sBs - a * a * last_sy);
    for (int j = 0; j < n; j++) {
        SET_IF(holds, s[j], s[j] - a * AT(v[j].last_s));
        SET_IF(holds, y[j], y[j] - b * AT(v[j].last_y));
        SET_IF(updates, AT(v[j].last_s), s[j]);
        SET_IF(updates, AT(v[j].last_y), y[j]);
    }
    AT(group->last_sy) = CHOOSE(updates, *sy, last_sy);
}

/* H = scale H + t aa' + c uu', with u = Hy and a = s / s'y - (scale phi / t) u (see terms.pxd).
 * A lane outside the mask `updates` only scales H, but its s and y must still be finite. */
INLINE void NAME(update)(qn_group *group, int n, M updates, M easing, V scale, V *s, V *y, V sy,
                         V sBs)
{
    V *H = (V *)group->matrix, u[QN_LANE_VARIABLES], yHy = ZERO;
    NAME(conjugate)(group, n, updates, s, y, &sy, &sBs);
    for (int i = 0; i < n; i++) {
        u[i] = H[i * n] * y[0];
        for (int j = 1; j < n; j++)
            u[i] += H[i * n + j] * y[j];
        yHy += u[i] * y[i];
    }
    M first = AT(group->guessed) != 0;
    V per_yHy = 1 / yHy, ratio = sy * per_yHy, per_sy = CHOOSE(updates, 1 / sy, ALL(0));
    V square = CHOOSE(sBs > 0, sBs * per_yHy, ratio * ratio);
    V growth = CHOOSE(easing, NAME(growth)(group, updates & NOT(first), square), ALL(1));
    SET_IF(updates, scale, CHOOSE(first, QN_HEADROOM * ratio, growth));
    V phi = CHOOSE((scale == 1) & (sy > yHy), MIN(sy / (sy - yHy), ALL(QN_LARGEST_PHI)), ALL(1));
    V t = CHOOSE(updates, sy + phi * scale * yHy, ALL(0));
    V scale_over_t = CHOOSE(updates, scale / t, ALL(0));
    V c = CHOOSE(updates, scale_over_t * ((phi - 1) * ratio - phi * scale), ALL(0));
    for (int i = 0; i < n; i++)
        s[i] = s[i] * per_sy - scale_over_t * phi * u[i];
    for (int i = 0; i < n; i++) {
        const V ta = t * s[i], cu = c * u[i];
        for (int j = 0; j < n; j++)
            H[i * n + j] = scale * H[i * n + j] + ta * s[j] + cu * u[j];
    }
    SET_IF(updates, AT(group->guessed), ALL(0));
}

/* Decouples variable k, which has just met a bound: the rest of H becomes the Schur complement of
 * H[k, k], and the rest of row and column k becomes 0. */
static TARGET void NAME(decouple)(qn_group *group, int n, int k, M lanes)
{
    V *H = (V *)group->matrix, row[QN_LANE_VARIABLES], pivot = H[k * n + k];
    for (int j = 0; j < n; j++)
        row[j] = H[k * n + j];
    for (int i = 0; i < n; i++)
        for (int j = 0; j < n; j++)
            SET_IF(lanes, H[i * n + j], H[i * n + j] - row[i] / pivot * row[j]);
    for (int j = 0; j < n; j++) {
        SET_IF(lanes, H[k * n + j], ALL(0));
        SET_IF(lanes, H[j * n + k], ALL(0));
    }
    H[k * n + k] = pivot;
    SET_IF(lanes, AT(group->last_sy), ALL(0));
}

/* d = -Hg over the variables that no bound holds, in the lanes that have moved. */
INLINE void NAME(set_direction)(qn_group *group, int n, M moved)
{
    qn_variable *const v = group->variables;
    V *H = (V *)group->matrix, g[QN_LANE_VARIABLES], gnorm = ZERO, slope = ZERO;
    for (int j = 0; j < n; j++) {
        V size = ABS(g[j] = AT(v[j].g));
        if (group->bounded) {
            V room = CHOOSE(g[j] > 0, AT(v[j].x) - AT(v[j].lower), AT(v[j].upper) - AT(v[j].x));
            M held = room <= 0, newly = moved & held & (AT(v[j].held) == 0);
            if (FLAGS(newly))
                NAME(decouple)(group, n, j, newly);
            SET_IF(moved, AT(v[j].held), ONE_IF(held));
            SET_IF(held, g[j], ALL(0));
            size = MIN(size, room);
        }
        gnorm = MAX(gnorm, size);
    }
    for (int i = 0; i < n; i++) {
        V d = -H[i * n] * g[0];
        for (int j = 1; j < n; j++)
            d -= H[i * n + j] * g[j];
        SET_IF(moved, AT(v[i].d), d);
        slope += d * g[i];
    }
    AT(group->gnorm) = gnorm;
    AT(group->decrease) = -slope / 2;
}

INLINE unsigned NAME(bfgs_round_of)(qn_group *group, const int n)
{
    qn_variable *const v = group->variables;
    const V phase = AT(group->phase), f = AT(group->f), alpha = AT(group->alpha);
    V s[QN_LANE_VARIABLES], y[QN_LANE_VARIABLES];
    V sg = ZERO, sy = ZERO, abs_sy = ZERO, s_max = ZERO, x_max = ZERO;
    for (int j = 0; j < n; j++) {
        V x = AT(group->trial + j * WIDTH);
        s[j] = x - AT(v[j].x);
        y[j] = AT(group->columns[j]) - AT(v[j].g);
        if (group->bounded) { /* y = 0 on a bound, written 0 * y so that inf and NaN still show */
            M on_bound = (x == AT(v[j].lower)) | (x == AT(v[j].upper));
            SET_IF(on_bound & (s[j] == 0), y[j], 0 * y[j]);
        }
        sg += s[j] * AT(v[j].g);
        sy += s[j] * y[j];
        abs_sy += ABS(s[j] * y[j]);
        s_max = MAX(s_max, ABS(s[j]));
        x_max = MAX(x_max, ABS(x));
    }

    /* Where the change in f is lost to rounding, the trapezoid rule on the slopes replaces it. */
    V noise = 1e3 * DBL_EPSILON * ABS(f), change = AT(group->values) - f;
    SET_IF((ABS(change) <= noise) & (-sg <= 1e3 * noise), change, sg + sy / 2);
    M iterating = phase == QN_ITERATING, projected = AT(group->projected) != 0;
    M bold = (AT(group->guessed) != 0) | (-sg > 3 * AT(group->last_decrease));
    M lower = (change <= CHOOSE(bold, 0.1 * sg, 1e-4 * sg)) & (sg < 0) & (0 * (change + sy) == 0);
    M too_short = lower & (sy <= -0.1 * sg) & NOT(projected);
    M moves = iterating & lower & NOT(too_short), refused = iterating & NOT(moves);
    V failures = CHOOSE(refused, AT(group->failures) + 1, ALL(0));
    V per_decrease = -1 / sg;
    NAME(narrow_search)(group, n, s, change * per_decrease, sy * per_decrease - 1, too_short);
    AT(group->alpha) = CHOOSE(refused, AT(group->alpha), ALL(1));
    AT(group->low) = CHOOSE(refused, AT(group->low), ALL(0));
    AT(group->high) = CHOOSE(refused, AT(group->high), ALL(0));

    /* Biggs's factor on y matches the curvature of the cubic through both points. */
    M updates = moves & (sy > 1e-14 * abs_sy), skips = moves & NOT(updates);
    V factor = NAME(clamp)(4 + 6 * (sg - change) / sy, ALL(QN_LEAST_FACTOR), ALL(QN_MOST_FACTOR));
    factor = CHOOSE((-sg >= 1e3 * noise) & (s_max >= 1e-6 * x_max), factor, ALL(1));
    for (int j = 0; j < n; j++) {
        SET_IF(moves, AT(v[j].x), AT(group->trial + j * WIDTH));
        SET_IF(moves, AT(v[j].g), AT(group->columns[j]));
        s[j] = CHOOSE(updates, s[j], ALL(0));
        y[j] = CHOOSE(updates, factor * y[j], ALL(0));
    }
    V scale = CHOOSE(skips, NAME(clamp)(2 * alpha, ALL(0.1), ALL(10)), ALL(1));
    NAME(update)(group, n, updates, factor < QN_EASING, scale, s, y,
                 CHOOSE(updates, factor * sy, ALL(0)), CHOOSE(projected, ALL(0), -alpha * sg));
    NAME(set_direction)(group, n, moves);
    AT(group->f) = CHOOSE(moves, AT(group->values), f);
    SET_IF(moves, AT(group->last_decrease), MAX(-change, noise));
    AT(group->nit) += ONE_IF(moves);
    AT(group->nskip) += ONE_IF(skips);
    AT(group->rounds) += 1;

    M near = moves & (AT(group->gnorm) <= group->tolerance);
    if (group->automatic) { /* test x after 7 tiny steps, even if g is not yet small */
        M slight = AT(group->decrease) <= 1e-9 * (AT(group->first_f) - AT(group->f));
        AT(group->polishing) += ONE_IF(moves & slight);
        near |= moves & slight & (AT(group->polishing) > 6);
    }
    M stalled = (refused & ((failures > MAX_FAILURES) | (s_max == 0))) | NAME(is_at_limit)(group);
    AT(group->failures) = CHOOSE(stalled, ALL(INFINITY), failures);
    return FLAGS((phase != QN_IDLE) & (NOT(iterating) | near | stalled));
}

static TARGET unsigned NAME(bfgs_round)(qn_group *group)
{
#if WIDTH >= 4 /* a constant n unrolls the loops, whose overhead dominates for n <= 4 */
    if (group->n == 2)
        return NAME(bfgs_round_of)(group, 2);
    if (group->n == 3)
        return NAME(bfgs_round_of)(group, 3);
    if (group->n == 4)
        return NAME(bfgs_round_of)(group, 4);
#endif
    return NAME(bfgs_round_of)(group, group->n);
}

static TARGET void NAME(bfgs_trials)(qn_group *group)
{
    qn_variable *const v = group->variables;
    const int n = group->n;
    M iterating = AT(group->phase) == QN_ITERATING, projected = NOT(iterating);
    for (int j = 0; j < n; j++) {
        V along = AT(v[j].x) + AT(group->alpha) * AT(v[j].d), x = along;
        if (group->bounded) {
            x = NAME(clamp)(along, AT(v[j].lower), AT(v[j].upper));
            projected |= x != along;
        }
        SET_IF(iterating, AT(group->trial + j * WIDTH), x);
    }
    AT(group->projected) = ONE_IF(projected);
}
