/* ---- Outputs that wrap around or run far from their origin. ----
 *
 * A float keeps its digits only near zero. So the memory of an output that integrates is moved back
 * whenever it has gone far, and `away` is taken off all that the caller gives for that output.
 */

enum { Moved = (WRAPS || RECENTRES) * NAME_SAMPLES * NAME_OUTPUTS + 1 };

static void recentre(name_state *state)
{
    for (int j = 0; RECENTRES && j < NAME_OUTPUTS; j++) {
        const real far = state->memory[LastY + j], old = state->away[j];
        real taken;
        if (!recentres[j] || !(magnitude(far) > FARTHEST && believable(far))) continue;
        state->away[j] += far * unit[NAME_INPUTS + j];
        /* Only as much as that sum could hold. */
        taken = (state->away[j] - old) / unit[NAME_INPUTS + j];
        for (int c = 0; c < NAME_MEMORY; c++) {
            state->memory[c] -= taken * alongOutput[j * NAME_MEMORY + c];
            state->shadow[c] -= taken * alongOutput[j * NAME_MEMORY + c];
        }
        state->channels[j].used -= taken, state->watch.demands[j] -= taken;
        if (period[j] > 0) state->away[j] = nearestTurn(state->away[j], j, 0);
    }
}

/* Returns rows of outputs as the memory has them. A reference `follows` by the shorter way. */
static const real *moved(const name_state *state, const real *given, int rows, int follows, real *to)
{
    if (!(WRAPS || RECENTRES) || !given) return given;
    for (int c = 0; c < rowsUsed(rows) * NAME_OUTPUTS; c++) {
        const int j = c % NAME_OUTPUTS;
        const real last = restored(state->channels[j].used, NAME_INPUTS + j);
        to[c] = given[c] - state->away[j];
        if (follows) to[c] = nearestTurn(to[c], j, c == j ? last : to[c - NAME_OUTPUTS]);
    }
    return to;
}
