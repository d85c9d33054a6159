/* ---- The input estimator. ---- */

void name_init(name_state *state)
{
    memset(state, 0, sizeof *state);
    copy(state->memory, exportedMemory, NAME_MEMORY);
}

name_status name_update(name_state *state, const name_real *y, name_real *u)
{
    int gap = run(state, &filter, &toOutput, y);
    for (int j = 0; j < NAME_INPUTS; j++) u[j] = restored(state->next[STATES + j], j);
    return gap ? NAME_MISSING : NAME_OK;
}
