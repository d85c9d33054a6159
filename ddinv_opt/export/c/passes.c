/* ---- A nonlinear step: sequential quadratic programming with a proximal step control. ----
 *
 * It starts from the last plan, a sample on. Of each pass's step, it takes the largest share that
 * delivers a tenth of what it promised. What its few passes leave undone, the next step takes up.
 */

/* A path's cost with the price of its broken limits and gaps, the worst excess of its outputs, and
 * whether its inputs break their limits. */
typedef struct {
    real cost, excess;
    int outside;
} Merit;

/* Sets the search's targets and prices, and the known inputs of its path. Returns 0 if a signal
 * cannot be believed. */
static int takeSignals(name_state *state, const name_inputs *in, const real *last)
{
    name_search *search = &state->search;
    const real *end = state->planned ? state->ahead + (LENGTH - 1) * CHOSEN : last;
    const real rate = priceRate(in);
    real *given = search->aim;

    if (!in->reference || (NAME_KNOWN && !in->known)) return 0;
    memset(search->price, 0, sizeof search->price);
    for (int k = 0; k < NAME_SAMPLES; k++) {
        real *row = given + k * Given, *u = search->path + Lagged + k * Channels;
        if (!takeRow(in, k, row)) return 0;
        /* With integral action, the inputs are pulled towards the end of the last plan. */
        if (PULLSTOEND) copy(row + NAME_OUTPUTS, end, CHOSEN);
        for (int j = 0; j < NAME_KNOWN; j++) u[known[j]] = row[NAME_OUTPUTS + CHOSEN + j];
        for (int j = 0; in->input_price && k < HELD && j < CHOSEN; j++) {
            const real price = rowAt(in->input_price, in->input_price_rows, CHOSEN, k)[j];
            real *sum = search->price + moveOf[k] * CHOSEN + j;
            if (!believable(*sum += rate * unit[chosen[j]] * price)) return 0;
        }
    }
    multiply(&toTargets, given, search->targets);
    return 1;
}

/* Sets the path to the last plan, a sample on, or else to the last sample held. */
static void shiftPath(name_state *state, const real *last)
{
    name_search *search = &state->search;
    real *own = search->path + Lagged, expected[NAME_OUTPUTS];

    lagsOf(state->memory, search->path);
    for (int k = 0; k < NAME_SAMPLES; k++, own += Channels) {
        const int next = moveAt[moveOf[k]] + 1 < LENGTH ? moveAt[moveOf[k]] + 1 : LENGTH - 1;
        const real *u = state->planned ? state->ahead + next * CHOSEN : last;
        const real *row = search->running && k + 1 < NAME_SAMPLES ? own + Channels : own - Channels;
        copy(own + NAME_INPUTS, row + NAME_INPUTS, Row);
        for (int j = 0; j < CHOSEN; j++) own[chosen[j]] = u[j];
    }
    expect(state->memory, expected);
    for (int j = 0; j < NAME_OUTPUTS; j++) {
        const real error = NAME_FEEDTHROUGH ? 0 : state->memory[NowY + j] - expected[j];
        search->constant[j] = state->memory[Estimate + j] + FOLLOWING * error;
        search->shift[j] = (1 - FOLLOWING) * error;
    }
}

/* Replaces a path's rows by a free run. An unstable plant would run away, so its path keeps gaps
 * instead. Returns their sum. */
static real follow(const name_search *search, real *path)
{
    real row[Row], gaps = 0;

    for (int k = 0; k < NAME_SAMPLES; k++, path += Channels) {
        real *own = path + Lagged + NAME_INPUTS;
        nextRow(path, row);
        addOffsets(search, k, row);
        for (int i = 0; i < Row; i++) {
            if (GROWS) gaps += magnitude(row[i] - own[i]);
            else own[i] = clipped(row[i], -REACH, REACH);
        }
    }
    return gaps;
}

static Merit meritOf(name_state *state, const real *path, real gaps, int rows)
{
    real *signals = state->search.pull;
    Merit merit = {0, 0, 0};

    signalsOf(state->memory, path, signals);
    merit.cost = gaps + 2 * dot(state->search.price, signals + Before, VARIABLES);
    for (int r = 0; r < NAME_RESIDUALS; r++) {
        const real residual = rowTimes(&residuals, r, signals) - state->search.targets[r];
        merit.cost += residual * residual;
    }
    for (int row = 0; row < rows; row++) {
        const real value = rowTimes(&tracking.rows, row, signals);
        real over = value - state->limit[2 * row], under = -value - state->limit[2 * row + 1];
        if (!((over = over > under ? over : under) > LOOSE)) continue;
        merit.outside |= row < FIRSTOUTPUT;
        if (row < FIRSTOUTPUT) continue;
        merit.cost += PENALTYRATE * penalties[row - FIRSTOUTPUT] * over;
        merit.excess = over > merit.excess ? over : merit.excess;
    }
    return merit;
}

/* Sets the search's `tried` path a share of the way to its aim, and returns its merit. */
static Merit tryShare(name_state *state, real share, int rows)
{
    name_search *search = &state->search;
    for (int c = 0; c < NAME_PATH; c++)
        search->tried[c] = search->path[c] + share * (search->aim[c] - search->path[c]);
    return meritOf(state, search->tried, follow(search, search->tried), rows);
}

/* Moves the path towards the aim, and sets the next pass's weight. A `whole` step is taken as it
 * is. Returns whether the search has converged. */
static int takeStep(name_state *state, Merit *merit, real *weight, int whole, int rows)
{
    static const real shares[] = {1, (real)0.5, (real)0.2, (real)0.05};
    name_search *search = &state->search;
    const real before = merit->cost, promised = before - meritOf(state, search->aim, 0, rows).cost;
    const int small = promised <= CONVERGED * magnitude(before) + 100 * EPSILON * TIGHT;
    int near = 1, k = 0, settled;
    Merit found;

    for (int c = 0; c < NAME_PATH; c++) near &= magnitude(search->aim[c] - search->path[c]) < NEAR;
    for (;; k++) {
        found = tryShare(state, shares[k], rows);
        if (whole || (!found.outside &&
                      found.cost <= before - DELIVERED * shares[k] * (promised > 0 ? promised : 0))) {
            copy(search->path, search->tried, NAME_PATH), *merit = found;
            break;
        }
        if (small || k == 3) break;
    }
    if (whole) return near;
    /* A small step says that this is the optimum only if the weight did not keep it small. */
    near |= magnitude(before - found.cost - promised) <= ASPROMISED * promised;
    settled = (near && !k) || (small && (*weight <= SMALLWEIGHT || found.cost > before));
    if (!k || small) *weight = clipped(*weight / WEIGHTSTEP, LEASTWEIGHT, FAR);
    else *weight = clipped(*weight, SMALLWEIGHT, FAR) * WEIGHTSTEP / shares[k];
    return settled;
}

/* Searches for the plan, and leaves it in the path. */
static name_status searchPlan(name_state *state, const name_bounds *bounds)
{
    name_search *search = &state->search;
    const int rows = rowsInUse(bounds);
    real weight = LEASTWEIGHT, u[LENGTH * CHOSEN];
    int outcome = Unfinished, converged = 0;
    long spent = 0;
    Problem problem;
    Merit merit;
    Solver s = solverFor(&problem, &state->work, state->origin, state->offset, state->limit, rows, 0);

    setRows(state, bounds, rows, 0);
    merit = meritOf(state, search->path, follow(search, search->path), rows);
    for (int pass = 0; pass < PASSES && !converged && spent < NAME_SOLVER_OPERATIONS; pass++) {
        if (pass >= WARMPASSES && search->running && (SOFTENS || merit.excess <= PASSED)) break;
        if (state->iterations >= NAME_MAX_ITERATIONS) break;
        if (!linearise(state, &problem, rows, weight)) return NAME_UNFINISHED;
        if (pass) keepGuess(state, &s, outcome == Solved || state->lenient, 0);
        state->work.kept = state->rowsSet = 0;
        outcome = solveRows(state, &problem, bounds, spent, &s);
        spent += state->work.spent;
        if (outcome == Infeasible) break;
        spread(state->work.signals, u);
        if (outcome != Solved) mendAll(state, bounds, u);
        setRows(state, bounds, rows, 0);
        predict(search, u);
        converged = takeStep(state, &merit, &weight, !pass && outcome == Solved && (JUMPS || merit.outside), rows);
        if (outcome != Solved) break;
    }
    keepGuess(state, &s, outcome == Solved || state->lenient, 1);
    if (outcome == Infeasible) return NAME_INFEASIBLE;
    if (outcome != Solved || merit.outside) return NAME_UNFINISHED;
    signalsOf(state->memory, search->path, search->pull);
    if (passesOutputs(state, search->pull, rows)) return NAME_SOFTENED;
    return converged ? NAME_OPTIMAL : NAME_APPROXIMATE;
}

/* Leaves the input of this step at the start of `ahead`, within its limits. */
static name_status choose(name_state *state, const name_inputs *in, const name_bounds *bounds,
                          const real *before, int good)
{
    name_search *search = &state->search;
    const real *last = before + Before - CHOSEN;
    name_status status = NAME_BAD_ARGUMENT;
    int guarded, found;

    shiftPath(state, last);
    if (good && takeSignals(state, in, last))
        status = mayHold(bounds) ? searchPlan(state, bounds) : NAME_INFEASIBLE;
    found = status <= NAME_SOFTENED || status == NAME_APPROXIMATE;
    guarded = !found && canStop(before);
    search->running = found || (status == NAME_UNFINISHED && guarded);
    for (int c = 0; search->running && c < LENGTH * CHOSEN; c++)
        state->ahead[c] = search->path[Lagged + c / CHOSEN * Channels + chosen[c % CHOSEN]];
    if (!search->running) fallBack(state, bounds, last);
    secure(state, bounds, before, guarded);
    return status;
}
