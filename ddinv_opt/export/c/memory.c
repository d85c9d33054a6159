/* ---- The estimate, and where it starts. ---- */

/* Takes in the last input and the new measurement, and sets the `error` of its prediction. Returns
 * 0 if `applied` cannot be believed. */
static int remember(name_state *state, const name_inputs *in, real *error)
{
    real *memory = state->memory, y[NAME_OUTPUTS];
    int good = 1;

    for (int j = 0; in->applied && j < NAME_INPUTS; j++) {
        real value = scaled(in->applied[j], j);
        if (believable(value)) memory[(state->fresh ? LastU : NowU) + j] = value;
        else good = 0;
    }
    if (!state->fresh && !NAME_FEEDTHROUGH) advance(memory);
    expect(memory, error);
    if (NAME_OPEN_LOOP) takeOutputs(0, error, y, state->missing);
    else checkReadings(state, in->y, error, y);
    for (int j = 0; j < NAME_OUTPUTS; j++) error[j] = NAME_FEEDTHROUGH && state->fresh ? 0 : y[j] - error[j];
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

/* Takes a first measurement for a steady state: under `applied`, or else if it contradicts rest. */
static void takeOver(name_state *state, const name_inputs *in)
{
    real given[NAME_OUTPUTS + NAME_KNOWN + 1], u[NAME_INPUTS];
    int running = in->applied != 0;

    if (NAME_OPEN_LOOP || !in->y || (NAME_KNOWN && !in->known)) return;
    for (int j = 0; j < NAME_OUTPUTS + NAME_KNOWN; j++) {
        int i = j - NAME_OUTPUTS;
        given[j] = i < 0 ? scaled(in->y[j], NAME_INPUTS + j) : scaled(in->known[i], known[i]);
        if (!believable(given[j]) || (i < 0 && !isValid(in->y[j], j))) return;
        running |= i < 0 && magnitude(given[j] - rest[LastY + j]) > restTolerance[j];
    }
    if (!running) return;
    given[NAME_OUTPUTS + NAME_KNOWN] = 1;
    settleAt(state->memory, given, u);
    for (int j = 0; j < CHOSEN; j++)
        u[chosen[j]] = clipped(u[chosen[j]], -setLimits[2 * j + 1], setLimits[2 * j]);
    for (int j = 0; in->applied && j < NAME_INPUTS; j++)
        if (believable(scaled(in->applied[j], j))) u[j] = scaled(in->applied[j], j);
    for (int k = 0; k < NAME_PAST; k++) {
        copy(state->memory + k * NAME_INPUTS, u, NAME_INPUTS);
        copy(state->memory + PastY + k * NAME_OUTPUTS, given, NAME_OUTPUTS);
    }
    estimateSteady(state->memory);
}
