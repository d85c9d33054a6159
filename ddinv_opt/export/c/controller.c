/* ---- The interface. ---- */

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

void name_init(name_state *state)
{
    memset(state, 0, sizeof *state);
    copy(state->memory, exportedMemory, NAME_MEMORY);
    copy(state->ahead, exportedAhead, PLANNED * NAME_SAMPLES * CHOSEN);
#if !LAW
    copy(state->room, exportedRoom, EXPORTEDROOM);
#endif
    state->fresh = FRESH, state->planned = PLANNED, state->unstarted = UNSTARTED;
}

void name_reset(name_state *state, const name_real *u_past, const name_real *y_past)
{
    memset(state, 0, sizeof *state);
    if (takePast(u_past, y_past, state->memory)) observe(state->memory);
    else copy(state->memory, rest, NowY);
    state->memory[NAME_MEMORY - 1] = 1, state->fresh = 1;
    estimateFirst(state->memory);
}

name_status name_step(name_state *state, const name_inputs *in, name_real *u)
{
    name_bounds bounds[SETS] = {{0, 0, 0}};
    real before[Before], error[NAME_OUTPUTS];
    name_status status;
    const int fresh = state->fresh;
    int good;

    if (UNSTARTED && state->unstarted) takeOver(state, in);
    good = remember(state, in, error);
    bounds[Level] = in->input_bounds, bounds[Rate] = in->rate_bounds;
    bounds[Output] = in->output_bounds;
    for (int kind = Level; kind < SETS; kind++)
        if (!areGood(bounds + kind, kind)) good = 0, bounds[kind].lower = bounds[kind].upper = 0;
    recentInputs(state->memory, before);
    state->iterations = state->unstarted = 0;
#if !LAW
    advanceRoom(state->room, error, TIGHTENED || hasAny(bounds + Output));
#endif
    status = choose(state, in, bounds, before, good);
    /* Where hard output limits cannot hold, the softened plan is the safest fallback. */
    if (!SOFTENS && status == NAME_SOFTENED) status = NAME_INFEASIBLE;
    state->planned = 1, state->solved = (int)status;
    deliver(state, in, bounds + Level, u);
    if (NAME_OPEN_LOOP) return status;
    if (fresh) memset(error, 0, sizeof error);
    watchHealth(state, in, error);
    for (int j = 0; j < NAME_OUTPUTS; j++)
        if (state->missing[j] && status <= NAME_SOFTENED) status = NAME_MISSING;
    return status;
}
