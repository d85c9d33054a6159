/* ---- The room that the plan keeps from its output limits. ----
 *
 * The limits follow each prediction error and then fade back to their place, so that a loop which
 * rides one has neither bias nor chatter. A confidence keeps DEVIATIONS of the true output's spread,
 * which is the log's until the loop has met a larger one. The state has a column per output. Its rows
 * are the shift at each sample ahead, the room that is not yet kept there, and then these five.
 */

enum {
    Owed = NAME_FADING * NAME_OUTPUTS,
    Age = 2 * Owed,
    MeanError = Age + NAME_OUTPUTS,
    ShiftPower = MeanError + NAME_OUTPUTS,
    ErrorPower = ShiftPower + NAME_OUTPUTS,
    Kept = ErrorPower + NAME_OUTPUTS
};

static real positive(real value) { return value > 0 ? value : 0; }

/* Learns from a sample. Returns the standard deviation of output j's true value on its limit. */
static real learntSpread(real *room, int j, real error)
{
    const real foreseen = mostShift[j] > 0 ? clipped(room[j], -mostShift[j], mostShift[j]) : room[j];
    const real usual = trueVariance[j] + sensorNoise[j] + LEASTVARIANCE;
    const real most = MOSTTAUGHT * (usual + positive(room[ShiftPower + j]) + positive(room[ErrorPower + j]));
    const real seen = foreseen * (foreseen + 2 * error) + usualSquares[j] - sensorNoise[j] - trueVariance[j];
    real *power = room + ShiftPower + j, *squares = room + ErrorPower + j, variance, root = 1;

    room[Age + j] = clipped(room[Age + j] + 1, 0, LEARNTOVER - LOGCOUNTS);
    *power += (clipped(seen, -most, most) - *power) / (LOGCOUNTS + room[Age + j]);
    *squares += (clipped(error * error - usualSquares[j], -FAR, most) - *squares) / LEARNTOVER;
    variance = trueVariance[j] + positive(*power + positive(*squares - CHANCE * usualSquares[j]));
    /* Heron's method, so that no library is needed. */
    for (int k = 0; k < ROOTSTEPS; k++) root = (root + variance / root) / 2;
    return root;
}

/* Moves the room on by a sample with these prediction errors. It is none unless it is `used`. */
static void advanceRoom(real *room, const real *error, int used)
{
    real fresh[NAME_OUTPUTS], wanted[NAME_OUTPUTS];

    if (!NAME_FADING || !used) {
        memset(room, 0, (Kept + NAME_OUTPUTS) * sizeof(real));
        return;
    }
    memmove(room, room + NAME_OUTPUTS, Age * sizeof(real));
    for (int j = 0; j < NAME_OUTPUTS; j++) {
        const real own = clipped(error[j], -DIVERGED, DIVERGED);
        room[Owed - NAME_OUTPUTS * (NAME_FADING > 0) + j] = 0;
        room[Age - NAME_OUTPUTS * (NAME_FADING > 0) + j] = 0;
        room[MeanError + j] += MEANRATE * (own - room[MeanError + j]);
        fresh[j] = own - room[MeanError + j];
        wanted[j] = hardRoom[j] + (DEVIATIONS > 0 ? DEVIATIONS * learntSpread(room, j, own) : 0);
        wanted[j] = clipped(wanted[j], 0, widestRoom[j]);
    }
    for (int c = 0; c < Owed; c++) {
        const int j = c % NAME_OUTPUTS;
        room[c] += dot(errorEffect + c * NAME_OUTPUTS, fresh, NAME_OUTPUTS);
        room[Owed + c] += fade[c] * (wanted[j] - room[Kept + j]);
    }
    copy(room + Kept, wanted, NAME_OUTPUTS);
}

/* Adds `sign` times the room to the limits of the rows on the outputs' level. */
static void addRoom(const real *room, real *limit, real sign)
{
    for (int k = 0; NAME_FADING && k < LENGTH; k++, limit += 2 * OUTPUTROWS) {
        const int at = (k + DEAD + NAME_FEEDTHROUGH) * NAME_OUTPUTS;
        for (int j = 0; j < NAME_OUTPUTS; j++) {
            const real kept = room[Kept + j] - (at < Owed ? room[Owed + at + j] : 0);
            const real shift = at < Owed ? clipped(room[at + j], -mostShift[j], mostShift[j]) : 0;
            const real above = SOFTENS ? kept - shift : positive(kept - shift);
            const real below = SOFTENS ? kept + shift : positive(kept + shift);
            limit[2 * (FIRSTOUTPUT + j)] += sign * above;
            limit[2 * (FIRSTOUTPUT + j) + 1] += sign * below;
            for (int row = NAME_OUTPUTS; row < OUTPUTROWS; row++) {
                const real share = outputPolytope[(row - NAME_OUTPUTS) * NAME_OUTPUTS + j];
                limit[2 * (FIRSTOUTPUT + row)] += sign * share * (share > 0 ? above : -below);
            }
        }
    }
}
