/* ---- The loop's health, from running sums alone. ----
 *
 * A load upsets the predictions whenever it comes. A changed plant does so after each step of the
 * demands, and in the same way each time. So the plant has changed if the errors after a step repeat
 * twice in a row, or stay large while an input swings. It is well again after a step that went as
 * predicted.
 */

enum { Repeats = 2, Pattern = NAME_SPANS * NAME_OUTPUTS };

/* Follows the errors, and turns them into their fast part, in noise levels. */
static void weighErrors(name_watch *watch, real *error)
{
    real squares = 0;

    for (int j = 0; j < NAME_OUTPUTS; j++) {
        const real fast = clipped(error[j], -DIVERGED, DIVERGED) - watch->slow[j];
        watch->slow[j] += fast / 10, error[j] = fast * perNoise[j];
        squares += error[j] * error[j];
    }
    watch->level += (squares / NAME_OUTPUTS - watch->level) / 4;
    /* This rises so slowly that a spike is over before it shows. */
    watch->lasting = clipped(watch->level, 0, watch->lasting + (watch->lasting + 2) / 20);
}

/* Returns the largest change of the reference or a known input since they were last noted. */
static real demandsMoved(name_watch *watch, const name_inputs *in)
{
    real row[Given], most = 0;

    if (!in->reference || (NAME_KNOWN && !in->known) || !takeRow(in, 0, row)) return 0;
    copy(row + NAME_OUTPUTS, row + NAME_OUTPUTS + CHOSEN, NAME_KNOWN);
    for (int j = 0; j < NAME_OUTPUTS + NAME_KNOWN; j++)
        if (magnitude(row[j] - watch->demands[j]) > magnitude(most)) most = row[j] - watch->demands[j];
    if (magnitude(most) > MOVED) copy(watch->demands, row, NAME_OUTPUTS + NAME_KNOWN);
    return most;
}

/* Sums the errors after a step over each of a few spans, and holds them against the last step's. */
static void followStep(name_watch *watch, real moved, const real *error)
{
    real own, shared;

    if (!watch->left && magnitude(moved) > STEPPED) {
        copy(watch->earlier, watch->pattern, Pattern);
        memset(watch->pattern, 0, sizeof watch->pattern);
        watch->left = SPAN * NAME_SPANS, watch->direction = moved > 0 ? 1 : -1;
    }
    if (!watch->left) return;
    addTo(watch->pattern + --watch->left / SPAN * NAME_OUTPUTS, watch->direction, error, NAME_OUTPUTS);
    if (watch->left) return;
    own = dot(watch->pattern, watch->pattern, Pattern);
    shared = dot(watch->pattern, watch->earlier, Pattern);
    if (own < ALARMING * SPAN * Pattern) watch->repeats = 0;
    else if (shared > 0 && shared * shared > ALIKE * own * dot(watch->earlier, watch->earlier, Pattern))
        watch->repeats += watch->repeats < Repeats;
    else if (watch->repeats < Repeats) watch->repeats = 0;
}

/* Counts the swings of an input that keep their beat and their size. */
static void countSwings(name_swings *own, real u, real least)
{
    const real back = own->rising ? own->extreme - u : u - own->extreme;

    own->age += own->age < LONGESTSWING;
    if (back < 0) own->extreme = u;
    if (own->age > 2 * own->beat + 1) own->count = 0;
    if (back > least) {
        const real size = magnitude(own->extreme - own->turn);
        if (!own->count || size < LASTING * own->size) own->count = 0, own->size = size;
        own->count += own->count < SWINGS;
        own->beat = own->age, own->age = 0, own->rising = !own->rising;
        own->turn = own->extreme, own->extreme = u;
    }
}

/* Says whether an output is far off under a load that the inputs cannot answer. A lost loop stays so
 * until its outputs are back. */
static int isLost(name_state *state, const name_inputs *in)
{
    name_watch *watch = &state->watch;
    int off = 0, pinned = 0;

    for (int j = 0; j < CHOSEN; j++) {
        const real u = state->memory[NowU + chosen[j]];
        pinned |= !state->held[j] && (u <= lowestFree[j] || u >= highestFree[j]);
    }
    for (int j = 0; in->reference && j < NAME_OUTPUTS; j++) {
        const real y = state->memory[LastY + j], effect = rowTimes(&loadEffect, j, state->memory + Estimate);
        const real *limit = setLimits + 2 * (rowsBefore[Output] + j);
        const real wanted = weighted[j] ? scaled(in->reference[j], NAME_INPUTS + j) : y;
        const real error = y - clipped(wanted, -limit[1], limit[0]), size = magnitude(error);
        const int blamed = size > farOff[j] && (error > 0 ? effect : -effect) > size / 2;
        off |= size > farOff[j];
        watch->beyond[j] = blamed && magnitude(effect) > reach[j] ? watch->beyond[j] + !watch->lost : 0;
        if (!(blamed && pinned && size > FALLEN * watch->firstError[j])) watch->pinned[j] = 0;
        if (!watch->pinned[j]) watch->firstError[j] = size;
        watch->pinned[j] += !watch->lost;
        watch->lost |= watch->beyond[j] >= BEYOND || watch->pinned[j] > PINNED;
    }
    return watch->lost &= off;
}

static void watchHealth(name_state *state, const name_inputs *in, real *error)
{
    name_watch *watch = &state->watch;
    const real moved = demandsMoved(watch, in);
    int swinging = 0;

    weighErrors(watch, error);
    followStep(watch, moved, error);
    for (int j = 0; j < CHOSEN; j++) {
        /* Demands that move are a cause for swings, but not with errors that last. */
        if (state->held[j] || (magnitude(moved) > MOVED && watch->lasting < 4 * ALARMING))
            watch->swings[j].count = 0;
        countSwings(watch->swings + j, state->ahead[j], leastSwing[j]);
        swinging |= watch->swings[j].count >= SWINGS;
    }
    if (swinging && watch->lasting > 4 * ALARMING) watch->repeats = Repeats;
    for (int j = Estimate; j < NAME_MEMORY; j++)
        if (!(magnitude(state->memory[j]) < DIVERGED)) watch->repeats = Repeats;
    state->health = watch->repeats < Repeats ? NAME_HEALTHY : NAME_CHANGED;
    if (swinging) state->health = NAME_OSCILLATING;
    if (isLost(state, in)) state->health = NAME_LOST;
    if (isBlind(state)) state->health = NAME_BLIND;
}
