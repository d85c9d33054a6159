/* ---- The interface. ---- */

/* Hands out the first planned input. The box holds in the caller's units, to the last digit. */
static void deliver(name_state *state, const name_inputs *in, const name_bounds *level, const real *held,
                    real *u)
{
    for (int j = 0; j < CHOSEN; j++) {
        real value = restored(state->ahead[j], chosen[j]);
        real bounded = clipped(value, boundAt(level->lower, level->rows, Level, 0, j, -FAR),
                               boundAt(level->upper, level->rows, Level, 0, j, FAR));
        /* A bound that is missed by more than round-off has lost to the set. */
        real roundOff = LOOSE * (unit[chosen[j]] + magnitude(value) + magnitude(center[chosen[j]]));
        if (LEVELROWS == CHOSEN || magnitude(bounded - value) <= roundOff) value = bounded;
        u[chosen[j]] = clipped(value, lowest[j], highest[j]);
        if (!state->held[j]) continue;
        value = in->manual ? in->manual[chosen[j]] : restored(held[j], chosen[j]);
        u[chosen[j]] = believable(scaled(value, chosen[j])) ? value : restored(held[j], chosen[j]);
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
    for (int c = LastY - 1; WRAPS && c >= PastY; c--) {
        const int j = (c - PastY) % NAME_OUTPUTS, i = NAME_INPUTS + j;
        const real later = restored(state->memory[c + NAME_OUTPUTS], i);
        if (period[j] > 0) state->memory[c] = scaled(nearestTurn(restored(state->memory[c], i), j, later), i);
    }
    state->memory[NAME_MEMORY - 1] = 1, state->fresh = 1;
    estimateFirst(state->memory);
}

/* Sets `held` to the scaled value of each input that an operator holds, or else to LARGEST. One that
 * was released outside its box is led back as fast as its rate allows. Returns whether any is held. */
static int takeManual(name_state *state, const name_inputs *in, const real *last, real *held, real *staying)
{
    int any = 0;

    for (int j = 0; j < CHOSEN; j++) {
        const real *level = setLimits + 2 * j, *rate = setLimits + 2 * (rowsBefore[Rate] + j);
        const real boxed = clipped(last[j], -level[1], level[0]);
        const real nearer = clipped(boxed, last[j] - rate[1], last[j] + rate[0]);
        held[j] = in->manual ? scaled(in->manual[chosen[j]], chosen[j]) : LARGEST;
        if (!believable(held[j])) held[j] = state->held[j] && magnitude(nearer - boxed) > 0 ? nearer : LARGEST;
        any |= state->held[j] = believable(held[j]);
        staying[j] = state->held[j] ? held[j] : last[j];
        /* A law has no way to plan outside the set. Its filter still learns of the true value. */
        if (LAW) staying[j] = clipped(staying[j], -level[1], level[0]);
    }
    return any;
}

name_status name_step(name_state *state, const name_inputs *given, name_real *u)
{
    name_inputs own = *given, *in = &own;
    name_bounds bounds[SETS + 1] = {{0, 0, 0}};
    real before[Before], error[NAME_OUTPUTS], held[CHOSEN], staying[CHOSEN], rows[3][Moved];
    const int fresh = state->fresh;
    name_status status;
    int good;

    if (UNSTARTED && state->unstarted) takeOver(state, in);
    recentre(state);
    good = remember(state, in, error);
    in->reference = moved(state, in->reference, in->reference_rows, !NAME_OPEN_LOOP, rows[0]);
    bounds[Level] = in->input_bounds, bounds[Rate] = in->rate_bounds;
    bounds[Output] = in->output_bounds;
    bounds[Output].lower = moved(state, bounds[Output].lower, bounds[Output].rows, 0, rows[1]);
    bounds[Output].upper = moved(state, bounds[Output].upper, bounds[Output].rows, 0, rows[2]);
    for (int kind = Level; kind < SETS; kind++)
        if (!areGood(bounds + kind, kind)) good = 0, bounds[kind].lower = bounds[kind].upper = 0;
    recentInputs(state->memory, before);
    if (takeManual(state, in, before + Before - CHOSEN, held, staying))
        bounds[SETS].lower = held, bounds[SETS].upper = staying;
    state->iterations = state->unstarted = 0;
#if !LAW
    advanceRoom(state->room, error, TIGHTENED || hasAny(bounds + Output));
#endif
    status = choose(state, in, bounds, before, good);
    /* Where hard output limits cannot hold, the softened plan is the safest fallback. */
    if (!SOFTENS && status == NAME_SOFTENED && !bounds[SETS].lower) status = NAME_INFEASIBLE;
    state->planned = 1, state->solved = (int)status;
    deliver(state, in, bounds + Level, held, u);
    if (NAME_OPEN_LOOP) return status;
    if (fresh) memset(error, 0, sizeof error);
    watchHealth(state, in, error);
    for (int j = 0; j < NAME_OUTPUTS; j++)
        if (state->missing[j] && status <= NAME_SOFTENED) status = NAME_MISSING;
    return status;
}
