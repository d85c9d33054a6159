/* ---- One solve of the plan, with hard limits first and soft ones after. ---- */

/* Sets the limits of the first `rows` rows. Each sample keeps `backoff` further from them. */
static void setRows(name_state *state, const name_bounds *bounds, int rows, real backoff)
{
    real *limit = state->limit;
    const real *end = limit + 2 * rows;
    for (int kind = Level, i = 0; limit < end; kind++, i++)
        for (int k; (k = limitedAt[i]) < NAME_SAMPLES; i++) {
            limitsAt(limit, bounds, kind, k);
            for (int later = k + 1; kind == Level && later < moveAt[i + 1]; later++)
                tighten(limit, bounds + Level, Level, later);
            lift(limit, bounds, kind);
            for (int c = 0; c < 2 * rowsOf(kind); c++) *limit++ -= backoff * (real)k;
        }
    if (rows > FIRSTOUTPUT) addRoom(state->room, state->limit, -1);
}

/* Says whether signals pass the caller's own limits on the outputs. It takes the room off those. */
static int passesOutputs(name_state *state, const real *signals, int rows)
{
    int passes = 0;

    if (rows > FIRSTOUTPUT) addRoom(state->room, state->limit, 1);
    for (int row = FIRSTOUTPUT; row < rows; row++) {
        const real value = rowTimes(&tracking.rows, row, signals);
        passes |= value > state->limit[2 * row] + 2 * PASSED || -value > state->limit[2 * row + 1] + 2 * PASSED;
    }
    return passes;
}

/* Says whether the rate bounds let the inputs stand still wherever a block holds them. */
static int mayHold(const name_bounds *bounds)
{
    real limit[2 * INPUTROWS];
    for (int i = 0; hasAny(bounds + Rate) && i < MOVES; i++)
        for (int k = moveAt[i] + 1; k < moveAt[i + 1]; k++) {
            limitsAt(limit, bounds, Rate, k);
            for (int c = 0; c < 2 * CHOSEN; c++)
                if (limit[c] < 0) return 0;
        }
    return 1;
}

/* Keeps the constraints that are active or give way, for the `next` sample or for this one. The end
 * of the horizon stays as it was. Unless the solver's state is `usable`, there are none. */
static void keepGuess(name_state *state, const Solver *s, int usable, int next)
{
    real *slack = state->work.slack;
    const int count = usable ? s->count : 0;

    if (s->rows > FIRSTOUTPUT) {
        for (int c = 2 * FIRSTOUTPUT; c < 2 * NAME_ROWS; c++)
            if (!usable || state->work.role[c] != Giving) slack[c - 2 * FIRSTOUTPUT] = 0;
        for (int kind = 0; next && kind < SETS; kind++) {
            const int width = setsOnOutputs[kind] * 2 * rowsOf(kind);
            copy(slack, slack + width, (LENGTH - 1) * width);
            slack += LENGTH * width;
        }
    }
    state->guesses = 0;
    for (int j = 0; j < count; j++) {
        const int c = state->work.active[j];
        const int options[2] = {next ? earlier[c / 2] : -1, !next || stays[c / 2] ? c / 2 : -1};
        for (int k = 0; k < 2; k++)
            if (options[k] >= 0 && state->guesses < NAME_MOST_VARIABLES)
                state->guess[state->guesses++] = 2 * options[k] + c % 2;
    }
}

/* Sets a plan's inputs, sample by sample, from the solver's signals. */
static void spread(const real *signals, real *u)
{
    for (int i = 0; i < MOVES; i++)
        for (int k = moveAt[i]; k < moveAt[i + 1]; k++)
            copy(u + k * CHOSEN, signals + Before + i * CHOSEN, CHOSEN);
}

/* Returns how many of the rows can bind in this step. */
static int rowsInUse(const name_bounds *bounds)
{
    if (LIMITSOUTPUTS || hasAny(bounds + Output)) return NAME_ROWS;
    return LIMITSDIFFERENCES || hasAny(bounds + Rate) ? FIRSTOUTPUT : FIRSTRATE;
}

/* Solves the posed problem with what is left of the step's cap, of which so many operations are
 * `spent`. Unless it is infeasible, the inputs that it has got to are in the workspace's signals. */
static int solveRows(name_state *state, const Problem *problem, const name_bounds *bounds,
                     long spent, Solver *s)
{
    const int rows = rowsInUse(bounds), outputs = LIMITSOUTPUTS || hasAny(bounds + Output);
    const int soft = outputs, budget = NAME_MAX_ITERATIONS - state->iterations;
    const int bounded = hasAny(bounds + Level) || hasAny(bounds + Rate) || hasAny(bounds + Output) ||
                        hasAny(bounds + SETS);
    int outcome = Infeasible;
    name_work *work = &state->work;

    *s = solverFor(problem, work, state->origin, state->offset, state->limit, rows,
                   outputs ? NAME_SIGNALS : (int)InputSignals);
    if (bounded || state->rowsSet != rows) setRows(state, bounds, rows, BACKOFF);
    state->rowsSet = bounded || (NAME_FADING && outputs) ? 0 : rows;
    s->count = work->kept, work->spent = 0;
    /* The hard problem leaves half for the soft one, which alone goes on after a cut. */
    s->budget = budget - soft * (budget / 2);
    s->deadline = (NAME_SOLVER_OPERATIONS - spent) / (1 + soft);
    if (!(soft && state->lenient)) outcome = solve(s, state->guess, state->guesses);
    s->budget += soft * (budget / 2), s->deadline = NAME_SOLVER_OPERATIONS - spent;
    if (outcome != Solved && (soft || BACKOFF > 0 || outcome == Unfinished)) {
        /* The lenient problem: no backing off, and soft outputs. */
        setRows(state, bounds, rows, 0);
        state->rowsSet = 0;
        if (soft) s->soft = 2 * FIRSTOUTPUT;
        if (outcome == Unfinished) {
            /* It goes on from where the hard one was cut short, or afresh after a stall. */
            state->guesses = s->count = s->stalled ? 0 : s->count;
            memcpy(state->guess, work->active, (size_t)s->count * sizeof(int));
        }
        if (mayGoOn(s)) outcome = solve(s, state->guess, state->guesses);
        else outcome = Unfinished;
    }
    state->iterations = NAME_MAX_ITERATIONS - s->budget;
    state->lenient = outcome == Unfinished && !s->stalled;
    work->kept = outcome == Solved || state->lenient ? s->count : 0;
    for (int i = Before; outcome == Unfinished && i < InputSignals; i++)
        work->signals[i] = state->offset[i] + gainTimes(problem, i, work->w);
    return outcome;
}
