/* ---- The step of a linear plant, and what it makes of a solve that is cut short. ---- */

/* Solves for the plan. On success it leaves its inputs in `ahead`, and if it is cut short, those
 * that it has got to in `tried`. */
static name_status plan(name_state *state, const name_inputs *in, const name_bounds *bounds,
                        Solver *s, real *tried)
{
    const int outputs = LIMITSOUTPUTS || hasAny(bounds + Output);
    name_work *work = &state->work;
    name_status status = NAME_OPTIMAL;
    int outcome;

    if (!pose(state, in, bounds, outputs ? NAME_SIGNALS : (int)InputSignals)) return NAME_BAD_ARGUMENT;
    if (!mayHold(bounds)) return NAME_INFEASIBLE;
    outcome = solveRows(state, &tracking, bounds, 0, s);
    if (REDUCED && (s->count || outputs)) status = NAME_APPROXIMATE;
    if (outcome == Solved && passesOutputs(state, work->signals, s->rows)) status = NAME_SOFTENED;
    keepGuess(state, s, outcome == Solved || state->lenient, 1);
    if (outcome == Infeasible) return NAME_INFEASIBLE;
    spread(work->signals, outcome == Solved ? state->ahead : tried);
    return outcome == Solved ? status : NAME_UNFINISHED;
}

/* Returns where in a plan the input of signal i is, and sets `own` to its gain on the last entry of
 * w that it depends on. The inputs' gains are triangular. */
static int placeOf(int i, real *own)
{
    const int j = i - Before, length = tracking.starts[i + 1] - tracking.starts[i];
    *own = j < VARIABLES && j < length ? tracking.gains[tracking.starts[i] + j] : 0;
    return moveAt[j / CHOSEN] * CHOSEN + j % CHOSEN;
}

/* Returns the cost, with the penalties on all that it breaks, of a plan `share` of the way from
 * `from` to `to`. It leaves that plan's w and signals in the workspace. */
static real costOf(const Solver *s, const real *from, const real *to, real share)
{
    real *w = s->work->w, *signals = s->work->signals, cost = 0, own;

    memset(w, 0, (size_t)padded(VARIABLES) * sizeof(real));
    copy(signals, s->offset, Before);
    for (int i = Before; i < s->signals; i++) {
        signals[i] = s->offset[i] + gainTimes(&tracking, i, w);
        if (i < InputSignals) {
            int at = placeOf(i, &own);
            real missed = from[at] + share * (to[at] - from[at]) - signals[i];
            if (magnitude(own) > 0) w[i - Before] = missed / own, signals[i] += missed;
            else cost += penalties[0] * magnitude(missed);
        }
    }
    for (int j = 0; j < VARIABLES; j++) cost += w[j] * (w[j] / 2 - s->origin[j]);
    for (int row = FIRSTRATE; row < s->rows; row++) {
        real value = rowTimes(&tracking.rows, row, signals);
        real over = value - s->limit[2 * row], under = -value - s->limit[2 * row + 1];
        real penalty = penalties[row < FIRSTOUTPUT ? 0 : row - FIRSTOUTPUT];
        if (over > LOOSE || under > LOOSE) cost += penalty * (over > under ? over : under);
    }
    return cost;
}

/* Moves the plan, whose cost is `least`, as far towards `tried` as lowers that. */
static void approach(name_state *state, const name_bounds *bounds, const Solver *s, real least,
                     real *tried)
{
    real best = 0, share = 1;

    mendAll(state, bounds, tried);
    for (int k = 0; k < 4; k++, share /= 3) {
        real cost = costOf(s, state->ahead, tried, share);
        /* The cost is convex, so once it has fallen and rises again, the best is past. */
        if (best > 0 && !(cost < least)) break;
        if (cost < least) least = cost, best = share;
    }
    for (int k = 0; best > 0 && k < LENGTH * CHOSEN; k++)
        state->ahead[k] += best * (tried[k] - state->ahead[k]);
}

/* Sets `tried` to the plan with each input moved against the slope of the cost, by the range of
 * its log. This needs no factors, so it goes on where the solver cannot. Returns the cost. */
static real downhill(name_state *state, const Solver *s, real *tried)
{
    real *slope = s->work->w, *signals = s->work->signals, own;
    const real cost = costOf(s, state->ahead, state->ahead, 0);

    addTo(slope, -1, s->origin, VARIABLES);
    for (int i = InputSignals - 1; i >= Before; i--) {
        const int *start = tracking.starts + i;
        real push;
        placeOf(i, &own);
        push = magnitude(own) > 0 ? -slope[i - Before] / own : 0;
        addByFours(slope, push, tracking.gains + start[0], start[1] - start[0]);
        signals[i] += push > 0 ? 4 : push < 0 ? -4 : 0;
    }
    spread(signals, tried);
    return cost;
}

/* Leaves the input of this step at the start of `ahead`, within its limits. Inputs that are too
 * fast for the braking law go on with the last solved plan, which keeps their limits. */
static name_status choose(name_state *state, const name_inputs *in, const name_bounds *bounds,
                          const real *before, int good)
{
    real tried[LENGTH * CHOSEN];
    Solver s = solverFor(&tracking, &state->work, state->origin, state->offset, state->limit, 0, 0);
    const name_status status = good ? plan(state, in, bounds, &s, tried) : NAME_BAD_ARGUMENT;
    const int found = status <= NAME_SOFTENED || status == NAME_APPROXIMATE;
    const int guarded = (REDUCED || !found) && canStop(before);

    if (!found) fallBack(state, bounds, before + Before - CHOSEN);
    if (status == NAME_UNFINISHED && guarded) {
        approach(state, bounds, &s, costOf(&s, state->ahead, state->ahead, 0), tried);
        if (!REDUCED) approach(state, bounds, &s, downhill(state, &s, tried), tried);
    }
    secure(state, bounds, before, guarded);
    return status;
}
