/* ---- The plan of a linear plant as a least-distance problem. ---- */

/* Adds the effect of what changes at sample k. A table's column is that of a change which lasts, so
 * a signal costs time only where it moves. */
static void addChanges(real *to, int used, int height, const real *table, int k, const real *now,
                       const real *before, int width)
{
    for (int j = 0; j < width; j++)
        if (magnitude(now[j] - before[j]) > 0)
            addTo(to, now[j] - before[j], table + (k * width + j) * height, used);
}

/* Adds the pull of a price on the inputs. Returns 0 unless it is believable. */
static int addPrice(real *origin, const name_inputs *in)
{
    const real rate = priceRate(in);

    for (int i = 0; in->input_price && i < MOVES; i++)
        for (int j = 0; j < CHOSEN; j++) {
            const int *start = tracking.starts + Before + i * CHOSEN + j;
            real pull = 0;
            for (int k = moveAt[i]; k < moveAt[i + 1] && k < HELD; k++)
                pull -= rowAt(in->input_price, in->input_price_rows, CHOSEN, k)[j];
            if (!believable(pull *= rate * unit[chosen[j]])) return 0;
            addByFours(origin, pull, tracking.gains + start[0], start[1] - start[0]);
        }
    /* The inputs that a reduced plan leaves out still pull on those that it has. */
    for (int i = 0; in->input_price && i < LATER * CHOSEN; i++) {
        const real *row = rowAt(in->input_price, in->input_price_rows, CHOSEN, LENGTH + i / CHOSEN);
        const real pull = -row[i % CHOSEN] * rate * unit[chosen[i % CHOSEN]];
        if (!believable(pull)) return 0;
        addTo(origin, pull, laterGains + i * VARIABLES, VARIABLES);
    }
    return 1;
}

/* Sets the origin and the offsets of the plan. Returns 0 if a signal cannot be believed. */
static int pose(name_state *state, const name_inputs *in, const name_bounds *bounds, int signals)
{
    const int lengths[] = {in->reference_rows, in->input_reference ? in->input_reference_rows : 1,
                           NAME_KNOWN ? in->known_rows : 1,
                           !LAW && STEADIES && hasAny(bounds + Level) ? bounds[Level].rows : 1,
                           !LAW && STEADIES && hasAny(bounds + Output) ? bounds[Output].rows : 1};
    real row[Given], given[Given] = {0}, before[Given] = {0}, *origin = state->origin;
    real common[STEADIES + 1], steady[STEADIES + CHOSEN] = {0};
    int rows = 1, varying = lengths[3] > 1 || lengths[4] > 1;

    state->work.spent = 0;
    if (!in->reference || (NAME_KNOWN && !in->known)) return 0;
    memset(state->origin, 0, sizeof state->origin);
    memset(state->offset, 0, (size_t)signals * sizeof(real));
    for (int j = 0; j < FEATURES; j++) {
        const real feature = FEWFELT ? rowTimes(&toFewFeatures, j, state->memory)
                                     : dot(toFeatures + j * NAME_MEMORY, state->memory, NAME_MEMORY);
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
            /* The [u, goal, y] that holds this row against the loads. */
            multiply(&steadyByRow, given, steady);
            addTo(steady, 1, common, STEADIES);
#if !LAW
            limitTarget(state, bounds, k, steady);
#endif
            copy(row + w, steady, CHOSEN);
        }
        addChanges(origin, VARIABLES, VARIABLES, originByReference, k < DEAD ? 0 : k - DEAD, row,
                   before, NAME_OUTPUTS);
        addChanges(origin, VARIABLES, VARIABLES, originByWanted, k, row + w, before + w,
                   PULLS * CHOSEN);
        addChanges(origin, VARIABLES, VARIABLES, originByKnown, k, row + d, before + d, NAME_KNOWN);
        addChanges(state->offset, signals, NAME_SIGNALS, offsetByKnown, k, row + d, before + d,
                   NAME_KNOWN);
        copy(before, row, Given);
    }
    for (int j = 0; j < GOALS; j++)
        addTo(origin, steady[CHOSEN + j], originByGoal + j * VARIABLES, VARIABLES);
    return addPrice(origin, in);
}
