/* ---- The controller. ----
 *
 * At sample k its memory is [u_past, y_past, y(k), u(k), estimate, 1]. The plan's signals are
 * the DEPTH inputs before it, the chosen inputs at each move, and the outputs. Its rows are those
 * of its SETS: on the inputs, on their differences by rising order, and on the outputs.
 */

enum { Level, Rate, Output = SETS - 1 };
enum {
    PastY = NAME_PAST * NAME_INPUTS,
    NowY = PastY + NAME_PAST * NAME_OUTPUTS,
    NowU = NowY + NAME_OUTPUTS,
    Estimate = NowU + NAME_INPUTS,
    LastU = PastY - NAME_INPUTS,
    LastY = NowY - NAME_OUTPUTS,
    Given = NAME_OUTPUTS + CHOSEN + NAME_KNOWN, /* A row of reference, wanted and known inputs. */
    InputSignals = Before + MOVES * CHOSEN
};

static int rowsOf(int kind) { return rowsBefore[kind + 1] - rowsBefore[kind]; }

static int widthOf(int kind) { return kind == Output ? NAME_OUTPUTS : CHOSEN; }

/* ---- The caller's signals. ---- */

/* Returns row k of a signal, whose last row is held. */
static const real *rowAt(const real *signal, int rows, int width, int k)
{
    return signal + width * (k < rows ? k : rows > 0 ? rows - 1 : 0);
}

static int rowsUsed(int rows) { return rows < 1 ? 1 : rows < NAME_SAMPLES ? rows : NAME_SAMPLES; }

static int hasAny(const name_bounds *bounds) { return bounds->lower || bounds->upper; }

/* Returns entry j of row k of one side of some bounds, or else `none`. */
static real boundAt(const real *side, int rows, int kind, int k, int j, real none)
{
    return side ? rowAt(side, rows, widthOf(kind), k)[j] : none;
}

static real scaledBound(real value, int kind, int j)
{
    int channel = kind == Output ? NAME_INPUTS + j : chosen[j];
    return kind == Rate ? value / unit[channel] : scaled(value, channel);
}

static int areGood(const name_bounds *bounds, int kind)
{
    for (int k = 0; hasAny(bounds) && k < rowsUsed(bounds->rows); k++)
        for (int j = 0; j < widthOf(kind); j++) {
            real lower = boundAt(bounds->lower, bounds->rows, kind, k, j, -FAR);
            real upper = boundAt(bounds->upper, bounds->rows, kind, k, j, FAR);
            if (!(lower <= upper && scaledBound(lower, kind, j) < LARGEST &&
                  scaledBound(upper, kind, j) > -LARGEST))
                return 0;
        }
    return 1;
}

/* Tightens the limits of one sample's rows by the bounds at sample k. */
static void tighten(real *limit, const name_bounds *bounds, int kind, int k)
{
    for (int j = 0; hasAny(bounds) && j < widthOf(kind); j++) {
        real upper = scaledBound(boundAt(bounds->upper, bounds->rows, kind, k, j, FAR), kind, j);
        real lower = scaledBound(boundAt(bounds->lower, bounds->rows, kind, k, j, -FAR), kind, j);
        if (upper < LARGEST && upper < limit[2 * j]) limit[2 * j] = upper;
        if (-lower < LARGEST && -lower < limit[2 * j + 1]) limit[2 * j + 1] = -lower;
    }
}

static void limitsAt(real *limit, const name_bounds *bounds, int kind, int k)
{
    for (int c = 0; c < 2 * rowsOf(kind); c++) limit[c] = setLimits[2 * rowsBefore[kind] + c];
    tighten(limit, bounds + kind, kind, k);
}

/* Scales row k of what is given. Returns 0 unless it is believable. */
static int takeRow(const name_inputs *in, int k, real *row)
{
    const real *reference = rowAt(in->reference, in->reference_rows, NAME_OUTPUTS, k);
    int good = 1;

    for (int j = 0; j < NAME_OUTPUTS; j++)
        good &= believable(*row++ = scaled(reference[j], NAME_INPUTS + j));
    for (int j = 0; j < CHOSEN; j++) {
        real wanted = boundAt(in->input_reference, in->input_reference_rows, Level, k, j, 0);
        *row++ = PULLS ? scaled(wanted, chosen[j]) : 0;
        good &= magnitude(row[-1]) < (in->input_reference ? LARGEST : FAR);
    }
    for (int j = 0; j < NAME_KNOWN; j++) {
        real value = rowAt(in->known, in->known_rows, NAME_KNOWN, k)[j];
        good &= believable(*row++ = scaled(value, known[j]));
    }
    return good;
}

/* ---- Memory. ---- */

static void advance(real *memory)
{
    real estimate[ESTIMATES + 1];
    multiply(&toEstimate, memory, estimate);
    for (int j = 0; j < ESTIMATES; j++) memory[Estimate + j] = clipped(estimate[j], -FAR, FAR);
    copy(memory, memory + NAME_INPUTS, LastU);
    copy(memory + LastU, memory + NowU, NAME_INPUTS);
    copy(memory + PastY, memory + PastY + NAME_OUTPUTS, NowY - PastY);
}

/* Takes in the last input and the new measurement. Returns 0 if `applied` cannot be believed. */
static int remember(name_state *state, const name_inputs *in)
{
    real *memory = state->memory, y[NAME_OUTPUTS];
    int good = 1;

    for (int j = 0; in->applied && j < NAME_INPUTS; j++) {
        real value = scaled(in->applied[j], j);
        if (believable(value)) memory[(state->fresh ? LastU : NowU) + j] = value;
        else good = 0;
    }
    if (!state->fresh && !NAME_FEEDTHROUGH) advance(memory);
    takeOutputs(in->y, &toOutput, memory, y, state->missing);
    if (NAME_FEEDTHROUGH && state->fresh) {
        for (int j = 0; j < NAME_OUTPUTS; j++)
            if (!state->missing[j]) memory[LastY + j] = y[j];
    } else {
        copy(memory + NowY, y, NAME_OUTPUTS);
        if (NAME_FEEDTHROUGH) advance(memory);
    }
    state->fresh = 0;
    return good;
}

static void recentInputs(const real *memory, real *before)
{
    for (int j = 0; j < Before; j++)
        before[j] = memory[PastY - (DEPTH - j / CHOSEN) * NAME_INPUTS + chosen[j % CHOSEN]];
}

/* Says whether the past is steady to within the noise. */
static int isStill(const real *memory)
{
    for (int k = 0; k < PastY; k++)
        if (magnitude(memory[k] - memory[LastU + k % NAME_INPUTS]) >= STILLINPUT) return 0;
    for (int j = 0; j < NAME_OUTPUTS; j++) {
        real mean = 0;
        for (int k = PastY + j; k < NowY; k += NAME_OUTPUTS) mean += memory[k] / NAME_PAST;
        for (int k = PastY + j; k < NowY; k += NAME_OUTPUTS)
            if (magnitude(memory[k] - mean) >= stillOutput[j]) return 0;
    }
    return 1;
}

/* ---- Planning. ---- */

/* Sets `steady` to the [u, goal, y] that holds row k against the loads, within the limits. */
static void steadyState(name_state *state, const name_bounds *bounds, int k, const real *row,
                        const real *common, real *steady)
{
    real origin[NAME_MOST_VARIABLES] = {0}, limit[2 * (LEVELROWS + OUTPUTROWS)];

    multiply(&steadyByRow, row, steady);
    addTo(steady, 1, common, STEADIES);
    limitsAt(limit, bounds, Level, k);
    limitsAt(limit + 2 * LEVELROWS, bounds, Output, k);
    for (int c = 0; c < 2 * target.rows.count; c++)
        if (!(target.norms[c / 2] > 0)) limit[c] = FAR;
    /* Where not all can hold, the inputs' limits alone count. */
    for (int rows = target.rows.count; rows >= LEVELROWS; rows -= OUTPUTROWS) {
        Solver s = solverFor(&target, &state->work, origin, steady, limit, rows, STEADIES);
        if (solve(&s, 0, 0) == Solved) {
            copy(steady, state->work.signals, STEADIES);
            return;
        }
    }
}

/* Adds the effect of what changes at sample k. A table's column is that of a change which lasts, so
 * a signal costs time only where it moves. */
static void addChanges(real *to, int used, int height, const real *table, int k, const real *now,
                       const real *before, int width)
{
    for (int j = 0; j < width; j++)
        if (magnitude(now[j] - before[j]) > 0)
            addTo(to, now[j] - before[j], table + (k * width + j) * height, used);
}

/* Sets the origin and the offsets of the plan. Returns 0 if a signal cannot be believed. */
static int pose(name_state *state, const name_inputs *in, const name_bounds *bounds, int signals)
{
    const int lengths[] = {in->reference_rows, in->input_reference ? in->input_reference_rows : 1,
                           NAME_KNOWN ? in->known_rows : 1,
                           STEADIES && hasAny(bounds + Level) ? bounds[Level].rows : 1,
                           STEADIES && hasAny(bounds + Output) ? bounds[Output].rows : 1};
    real row[Given], given[Given] = {0}, before[Given] = {0}, *origin = state->origin;
    real common[STEADIES + 1], steady[STEADIES + CHOSEN] = {0};
    int rows = 1, varying = lengths[3] > 1 || lengths[4] > 1;

    if (!in->reference || (NAME_KNOWN && !in->known)) return 0;
    memset(state->origin, 0, sizeof state->origin);
    memset(state->offset, 0, (size_t)signals * sizeof(real));
    for (int j = 0; j < FEATURES; j++) {
        real feature = dot(toFeatures + j * NAME_MEMORY, state->memory, NAME_MEMORY);
        addTo(origin, feature, originByFeature + j * VARIABLES, VARIABLES);
        addTo(state->offset, feature, offsetByFeature + j * NAME_SIGNALS, signals);
    }
    recentInputs(state->memory, state->offset);
    multiply(&steadyByMemory, state->memory, common);

    for (int j = 0; j < 5; j++) rows = rowsUsed(lengths[j]) > rows ? rowsUsed(lengths[j]) : rows;
    for (int k = 0; k < rows; k++) {
        const int w = NAME_OUTPUTS, d = NAME_OUTPUTS + CHOSEN;
        if (!takeRow(in, k, row)) return 0;
        if (k && !varying && !memcmp(row, given, sizeof row)) continue;
        copy(given, row, Given);
        if (STEADIES) {
            steadyState(state, bounds, k, given, common, steady);
            copy(row + w, steady, CHOSEN);
        }
        addChanges(origin, VARIABLES, VARIABLES, originByReference, k, row, before, NAME_OUTPUTS);
        addChanges(origin, VARIABLES, VARIABLES, originByWanted, k, row + w, before + w,
                   PULLS * CHOSEN);
        addChanges(origin, VARIABLES, VARIABLES, originByKnown, k, row + d, before + d, NAME_KNOWN);
        addChanges(state->offset, signals, NAME_SIGNALS, offsetByKnown, k, row + d, before + d,
                   NAME_KNOWN);
        copy(before, row, Given);
    }
    for (int j = 0; j < GOALS; j++)
        addTo(origin, steady[CHOSEN + j], originByGoal + j * VARIABLES, VARIABLES);
    return 1;
}

/* Sets the limits of the first `rows` rows. Each sample keeps `backoff` further from them. */
static void setRows(real *limit, const name_bounds *bounds, int rows, real backoff)
{
    const real *end = limit + 2 * rows;
    for (int kind = Level, i = 0; limit < end; kind++, i++)
        for (int k; (k = limitedAt[i]) < NAME_SAMPLES; i++) {
            limitsAt(limit, bounds, kind, k);
            for (int later = k + 1; kind == Level && later < moveAt[i + 1]; later++)
                tighten(limit, bounds + Level, Level, later);
            for (int c = 0; c < 2 * rowsOf(kind); c++) *limit++ -= backoff * (real)k;
        }
    limit -= 2 * (rows - FIRSTOUTPUT) * (rows > FIRSTOUTPUT);
    for (int c = 0; limit < end && c < 2 * LEEWAYS; c++) limit[c] += leeway[c / 2];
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

/* Keeps the constraints that are active or give way, one sample on. The end of the horizon stays as
 * it was. Unless the solver's state is `usable`, there are none. */
static void keepGuess(name_state *state, const Solver *s, int usable)
{
    real *slack = state->work.slack;
    const int count = usable ? s->count : 0;

    if (s->rows > FIRSTOUTPUT) {
        for (int c = 2 * FIRSTOUTPUT; c < 2 * NAME_ROWS; c++)
            if (!usable || state->work.role[c] != Giving) slack[c - 2 * FIRSTOUTPUT] = 0;
        copy(slack, slack + 2 * OUTPUTROWS, NAME_MOST_GIVING - 2 * OUTPUTROWS);
    }
    state->guesses = 0;
    for (int j = 0; j < count; j++) {
        int c = state->work.active[j], options[2] = {earlier[c / 2], stays[c / 2] ? c / 2 : -1};
        for (int k = 0; k < 2; k++)
            if (options[k] >= 0 && state->guesses < NAME_MOST_VARIABLES)
                state->guess[state->guesses++] = 2 * options[k] + c % 2;
    }
}

/* Solves for the plan, and on success leaves its inputs in `ahead`. */
static name_status plan(name_state *state, const name_inputs *in, const name_bounds *bounds)
{
    int outputs = OUTPUTSET || hasAny(bounds + Output), rates = RATESET || hasAny(bounds + Rate);
    int rows = outputs ? NAME_ROWS : rates ? FIRSTOUTPUT : FIRSTRATE;
    int signals = outputs ? NAME_SIGNALS : (int)InputSignals, soft = SOFT && outputs, outcome;
    Solver s = solverFor(&tracking, &state->work, state->origin, state->offset, state->limit, rows,
                         signals);
    int bounded = hasAny(bounds + Level) || hasAny(bounds + Rate) || hasAny(bounds + Output);
    name_status status = NAME_OPTIMAL;

    if (!pose(state, in, bounds, signals)) return NAME_BAD_ARGUMENT;
    if (!mayHold(bounds)) return NAME_INFEASIBLE;
    if (bounded || state->rowsSet != rows) setRows(state->limit, bounds, rows, BACKOFF);
    state->rowsSet = bounded ? 0 : rows;
    s.count = state->work.kept;
    s.budget = NAME_MAX_ITERATIONS - soft * (NAME_MAX_ITERATIONS / 2);
    outcome = solve(&s, state->guess, state->guesses);
    s.budget += soft * (NAME_MAX_ITERATIONS / 2);
    if (outcome == Unfinished || (outcome == Infeasible && (soft || BACKOFF > 0))) {
        /* The lenient problem: no backing off, and soft outputs. A guess that failed is dropped. */
        int guesses = outcome == Infeasible ? state->guesses : 0;
        setRows(state->limit, bounds, rows, 0);
        state->rowsSet = 0;
        if (soft) s.soft = 2 * FIRSTOUTPUT;
        else for (int c = 2 * FIRSTOUTPUT; c < 2 * rows; c++) state->limit[c] += LOOSE;
        if (s.budget > 0) s.count = 0, outcome = solve(&s, state->guess, guesses);
    }
    state->iterations = NAME_MAX_ITERATIONS - s.budget;
    for (int c = s.soft; c < 2 * rows; c++)
        if (state->work.role[c] == Giving && state->work.slack[c - s.soft] > LOOSE)
            status = NAME_SOFTENED;
    /* A solve that ran out of iterations goes on from here at the next step. */
    keepGuess(state, &s, outcome == Solved || s.budget <= 0);
    state->work.kept = outcome == Solved ? s.count : 0;
    if (outcome != Solved) return outcome == Infeasible ? NAME_INFEASIBLE : NAME_UNFINISHED;

    for (int i = 0; i < MOVES; i++)
        for (int k = moveAt[i]; k < moveAt[i + 1]; k++)
            for (int j = 0; j < CHOSEN; j++)
                state->ahead[k * CHOSEN + j] = state->work.signals[Before + i * CHOSEN + j];
    return status;
}

/* Moves u within the limits of sample k. If they clash, those of the lowest order win, and among
 * those on the level, the set. */
static void mend(name_work *work, const name_bounds *bounds, int k, const real *before, real *u)
{
    const real *last = before + Before - CHOSEN;
    real limit[2 * INPUTROWS], held[CHOSEN];

    for (int kind = Level; kind < Output; kind++)
        limitsAt(limit + 2 * rowsBefore[kind], bounds, kind, k);
    for (int j = 0; j < 2 * INPUTROWS; j++)
        if (limit[j] < -setLimits[j ^ 1]) limit[j] = -setLimits[j ^ 1];
    for (int j = 0; j < CHOSEN; j++) {
        u[j] = clipped(clipped(u[j], -LARGEST, LARGEST), -limit[2 * j + 1], limit[2 * j]);
        held[j] = clipped(last[j], -limit[2 * j + 1], limit[2 * j]);
    }
    if (withinRows(limit, INPUTROWS, before, u)) return;
    for (int kind = Output; kind > Level; kind--)
        if (nearest(work, limit, rowsBefore[kind], before, kind > Rate ? u : last, u)) return;
    if (!nearest(work, limit, LEVELROWS, before, held, u)) intoSet(work, held, u);
}

/* Goes on with the last plan, or else holds the last input. `before` is used up. */
static void fallBack(name_state *state, const name_bounds *bounds, real *before)
{
    real *u = state->ahead, *last = before + Before - CHOSEN;
    for (int k = 0; k < NAME_SAMPLES; k++, u += CHOSEN) {
        if (!state->planned) copy(u, last, CHOSEN);
        else if (k + 1 < NAME_SAMPLES) copy(u, u + CHOSEN, CHOSEN);
        mend(&state->work, bounds, k, before, u);
        copy(before, before + CHOSEN, Before - CHOSEN);
        copy(last, u, CHOSEN);
    }
}

/* Hands out the first planned input. The box holds in the caller's units, to the last digit. */
static void deliver(name_state *state, const name_inputs *in, const name_bounds *level, real *u)
{
    for (int j = 0; j < CHOSEN; j++) {
        real value = restored(state->ahead[j], chosen[j]);
        real bounded = clipped(value, boundAt(level->lower, level->rows, Level, 0, j, -FAR),
                               boundAt(level->upper, level->rows, Level, 0, j, FAR));
        /* A bound that is missed by more than round-off has lost to the set. */
        real roundOff = LOOSE * (unit[chosen[j]] + magnitude(value) + magnitude(center[chosen[j]]));
        if (LEVELROWS == CHOSEN || magnitude(bounded - value) <= roundOff) value = bounded;
        u[chosen[j]] = clipped(value, lowest[j], highest[j]);
    }
    for (int j = 0; j < NAME_KNOWN; j++) {
        int i = known[j], good = in->known && believable(scaled(in->known[j], i));
        u[i] = good ? in->known[j] : restored(state->memory[LastU + i], i);
    }
    for (int j = 0; j < NAME_INPUTS; j++) state->memory[NowU + j] = scaled(u[j], j);
}

/* ---- The interface. ---- */

void name_init(name_state *state)
{
    memset(state, 0, sizeof *state);
    copy(state->memory, exportedMemory, NAME_MEMORY);
    copy(state->ahead, exportedAhead, PLANNED * NAME_SAMPLES * CHOSEN);
    state->fresh = FRESH, state->planned = PLANNED;
}

void name_reset(name_state *state, const name_real *u_past, const name_real *y_past)
{
    real *memory = state->memory, estimate[ESTIMATES + 1];

    memset(state, 0, sizeof *state);
    if (!takePast(u_past, y_past, memory)) copy(memory, rest, NowY);
    memory[NAME_MEMORY - 1] = 1;
    multiply(isStill(memory) ? &startStill : &startMoving, memory, estimate);
    copy(memory + Estimate, estimate, ESTIMATES);
    state->fresh = 1;
}

name_status name_step(name_state *state, const name_inputs *in, name_real *u)
{
    name_bounds bounds[SETS] = {in->input_bounds, in->rate_bounds};
    name_status status = NAME_BAD_ARGUMENT;
    real before[Before];
    int good = remember(state, in);

    bounds[Output] = in->output_bounds;
    for (int kind = Level; kind < SETS; kind++)
        if (!areGood(bounds + kind, kind)) good = 0, bounds[kind].lower = bounds[kind].upper = 0;
    recentInputs(state->memory, before);
    state->iterations = 0;
    if (good) status = plan(state, in, bounds);
    if (status > NAME_SOFTENED) fallBack(state, bounds, before);
    else mend(&state->work, bounds, 0, before, state->ahead);
    state->planned = 1;
    deliver(state, in, bounds + Level, u);
    return status;
}
