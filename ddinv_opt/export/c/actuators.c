/* ---- The limits on one sample's inputs. A set has a row per channel, then its polytope. ---- */

enum { Before = DEPTH * CHOSEN }; /* Values in the inputs on which differences look back. */

static int withinRows(const real *limit, int rows, const real *before, const real *u)
{
    real signals[Before + CHOSEN];
    copy(signals, before, Before);
    copy(signals + Before, u, CHOSEN);
    for (int row = 0; row < rows; row++) {
        real value = rowTimes(&nearby.rows, row, signals);
        real slack = 4 * TIGHT * (1 + magnitude(value));
        if (!(value <= limit[2 * row] + slack && -value <= limit[2 * row + 1] + slack)) return 0;
    }
    return 1;
}

/* Sets u to the input nearest to `point` that satisfies the rows: those on the level, and then any
 * on the differences from `before`. Returns 0 if there is none. */
static int nearest(name_work *work, const real *limit, int rows, const real *before,
                   const real *point, real *u)
{
    real offset[Before + CHOSEN] = {0}, factors[CHOSEN * (CHOSEN + 1) / 2];
    int kept = work->kept, active[CHOSEN], found;
    Solver s = solverFor(&nearby, work, point, offset, limit, rows, Before + CHOSEN);

    /* The plan's factors must outlast this. */
    copy(factors, work->factors, CHOSEN * (CHOSEN + 1) / 2);
    memcpy(active, work->active, sizeof active);
    copy(offset, before, Before);
    /* From an absurd point, round-off may be larger than the set. */
    found = solve(&s, 0, 0) == Solved;
    found = found && withinRows(limit, LEVELROWS, before, work->signals + Before);
    if (found) copy(u, work->signals + Before, CHOSEN);
    copy(work->factors, factors, CHOSEN * (CHOSEN + 1) / 2);
    memcpy(work->active, active, sizeof active);
    work->kept = kept;
    return found;
}

/* Sets u to the point of the input set that is nearest to `point`. This cannot fail. */
static void intoSet(name_work *work, const real *point, real *u)
{
    const real none[Before + 1] = {0};
    if (!nearest(work, setLimits, LEVELROWS, none, point, u)) copy(u, inside, CHOSEN);
}
