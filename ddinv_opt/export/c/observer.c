/* ---- The disturbance observer. Its filter takes u(k-1) and y, and gives the estimate. ---- */

void name_init(name_state *state)
{
    memset(state, 0, sizeof *state);
    copy(state->memory, exportedMemory, NAME_MEMORY);
    state->running = RUNNING;
}

name_status name_step(name_state *state, const name_inputs *in, name_real *u)
{
    real *sent = state->memory + STATES, wanted[NAME_INPUTS];
    int good = 1, gap;

    for (int j = 0; in->applied && j < NAME_INPUTS; j++) {
        if (believable(scaled(in->applied[j], j))) sent[j] = scaled(in->applied[j], j);
        else good = 0;
    }
    /* Before the first step, the past already holds u(k-1) and y(k-1). */
    if (state->running) gap = run(state, &filter, &toOutput, in->y);
    else gap = run(state, &firstFilter, &firstOutput, in->y);
    state->running = 1;

    for (int j = 0; j < NAME_INPUTS; j++) {
        real command = in->command ? scaled(in->command[j], j) : LARGEST;
        state->disturbance[j] = state->next[STATES + j] * unit[j];
        wanted[j] = believable(command) ? command - state->next[STATES + j] : sent[j];
        wanted[j] = clipped(wanted[j], -LARGEST, LARGEST);
        good &= believable(command);
    }
    state->work.spent = 0;
    if (LEVELROWS > NAME_INPUTS && !withinRows(setLimits, LEVELROWS, wanted, wanted))
        intoSet(&state->work, wanted, wanted);
    for (int j = 0; j < NAME_INPUTS; j++) {
        u[j] = clipped(restored(wanted[j], j), lowest[j], highest[j]);
        sent[j] = scaled(u[j], j);
    }
    return !good ? NAME_BAD_ARGUMENT : gap ? NAME_MISSING : NAME_OK;
}
