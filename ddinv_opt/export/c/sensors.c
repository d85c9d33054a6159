/* ---- The check of each reading, before the filter sees it. ----
 *
 * A reading is rejected if it is outside its range, or has leapt further than any input or load
 * explains. It is frozen if it stands still while it should have moved, by the prediction of a shadow
 * filter that has not seen it. When a suspicion is borne out, the loop goes on from that shadow.
 */

/* Returns the whole number nearest to x, or 0 if x is absurd. */
static real rounded(real x) { return magnitude(x) < 1000000000 ? (real)(long)(x < 0 ? x - (real)0.5 : x + (real)0.5) : 0; }

/* Moves output j by whole periods to be nearest to another value. Both are in the caller's units. */
static real nearestTurn(real y, int j, real near)
{
    return WRAPS && period[j] > 0 ? y + period[j] * rounded((near - y) / period[j]) : y;
}

static int isValid(real y, int j) { return y >= lowestValid[j] && y <= highestValid[j]; }

/* Returns the state of a sensor that gave a number. All but `raw` is scaled. */
static name_sensor verdict(name_state *state, int j, real raw, real y, real expected, real doubted)
{
    name_channel *own = state->channels + j;
    const real move = magnitude(raw - own->raw) / unit[NAME_INPUTS + j];
    const int repeated = own->seen && !(move > 0), was = (int)state->sensors[j];
    real allowed, coarse;

    own->repeats = repeated && (own->repeats || magnitude(magnitude(y - expected) - own->error) > SETTLED)
        ? own->repeats + (own->repeats < LONGESTCOUNT) : 0;
    if (own->seen && move > 0 && (move < own->resolution || !(own->resolution > 0))) own->resolution = move;
    own->raw = raw, own->seen = 1;
    if (!isValid(raw, j)) return NAME_SENSOR_REJECTED;
    if (repeated && was == NAME_SENSOR_FROZEN) return NAME_SENSOR_FROZEN;
    allowed = leap[j] * (real)(1 + own->outage) + OTHERGAIN * (magnitude(expected - own->used) + own->error);
    if (repeated && was == NAME_SENSOR_REJECTED && !EXACT && magnitude(y - expected) > FAULTCODE * leap[j])
        return NAME_SENSOR_REJECTED;
    if (state->examined && magnitude(y - expected) > allowed) return NAME_SENSOR_REJECTED;
    coarse = own->resolution > 0 ? clipped(own->resolution, 0, UNKNOWNRESOLUTION) : UNKNOWNRESOLUTION;
    coarse = RESOLUTIONS * clipped(coarse, resolution[j], FAR);
    if (own->repeats < mostRepeats[j] || magnitude(y - doubted) <= stuck[j] + coarse) return NAME_SENSOR_OK;
    own->outage = own->repeats > longestOutage[j] ? own->repeats : longestOutage[j];
    return NAME_SENSOR_FROZEN;
}

/* Counts a sensor's outage, and returns what the filter is to take of its scaled reading. What a
 * sensor is off by when it returns is let in little by little. */
static real usable(name_state *state, int j, real y, real expected)
{
    name_channel *own = state->channels + j;

    own->rejections = state->sensors[j] == NAME_SENSOR_REJECTED ? own->rejections + (own->rejections <= REJECTIONS) : 0;
    state->missing[j] = state->sensors[j] != NAME_SENSOR_OK;
    if (state->missing[j]) {
        own->outage += own->outage < LONGESTCOUNT;
        return y;
    }
    own->offset = EASING * (own->outage > longestOutage[j] ? y - expected : own->offset);
    if (magnitude(own->offset) * perNoise[j] <= (real)0.1) own->offset = 0;
    own->outage = 0;
    return y - own->offset;
}

/* Sets y to the scaled readings, with the prediction for each that is not usable. It may put the
 * shadow in the place of the memory, and then changes `expected` too. */
static void checkReadings(name_state *state, const real *readings, real *expected, real *y)
{
    real *memory = state->memory, *shadow = state->shadow, doubted[NAME_OUTPUTS];
    int suspect = state->suspect - 1, next = -1;

    copy(doubted, expected, NAME_OUTPUTS);
    if (suspect >= 0) {
        copy(shadow + NowU, memory + (NAME_FEEDTHROUGH ? (int)NowU : (int)LastU), NAME_INPUTS);
        if (!NAME_FEEDTHROUGH) advance(shadow);
        expect(shadow, doubted);
    }
    for (int j = 0; j < NAME_OUTPUTS; j++) {
        const int i = NAME_INPUTS + j;
        const real near = restored(expected[j], i);
        const real value = readings ? scaled(nearestTurn(readings[j] - state->away[j], j, near), i) : LARGEST;
        if (believable(value))
            state->sensors[j] = verdict(state, j, readings[j], value, expected[j], j == suspect ? doubted[j] : expected[j]);
        else if (state->sensors[j] != NAME_SENSOR_FROZEN) state->sensors[j] = NAME_SENSOR_MISSING;
        y[j] = usable(state, j, value, expected[j]);
        if (state->sensors[j] == NAME_SENSOR_FROZEN) continue;
        if (!state->channels[j].repeats && state->sensors[j] != NAME_SENSOR_REJECTED &&
            !(believable(value) && magnitude(value - expected[j]) > suspicious[j])) continue;
        if (next < 0 || j == suspect || (next != suspect && state->channels[j].repeats > state->channels[next].repeats))
            next = j;
    }
    if (suspect >= 0 && (state->sensors[suspect] == NAME_SENSOR_FROZEN || state->channels[suspect].rejections == REJECTIONS)) {
        copy(memory, shadow, NAME_MEMORY), copy(expected, doubted, NAME_OUTPUTS);
        memset(&state->watch, 0, sizeof state->watch);
    }
    if (next >= 0 && next != suspect) copy(shadow, memory, NAME_MEMORY), copy(doubted, expected, NAME_OUTPUTS);
    for (int j = 0; j < NAME_OUTPUTS; j++) {
        if (next >= 0) shadow[NowY + j] = state->missing[j] || j == next ? clipped(doubted[j], -LARGEST, LARGEST) : y[j];
        if (state->missing[j]) y[j] = clipped(expected[j], -LARGEST, LARGEST);
        state->channels[j].used = y[j];
        state->channels[j].error = state->missing[j] ? 0 : magnitude(y[j] - expected[j]);
    }
    if (NAME_FEEDTHROUGH && next >= 0) advance(shadow);
    state->suspect = next + 1, state->examined = 1;
}

/* Says whether an output that has a weight or a limit has long had no usable reading. */
static int isBlind(const name_state *state)
{
    for (int j = 0; j < NAME_OUTPUTS; j++)
        if (needed[j] && state->channels[j].outage > longestOutage[j]) return 1;
    return 0;
}
