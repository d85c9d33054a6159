/* ---- The controller. ----
 *
 * At sample k its memory is [u_past, y_past, hidden states, y(k), u(k), estimate, 1]. The plan's
 * signals are the DEPTH inputs before it, the chosen inputs at each move, and the outputs from any
 * that a difference looks back on. Its rows are those of its SETS, and `setsOnOutputs` says what
 * each is on. Those on the inputs come first, and within each group, the lower orders.
 *
 * The memory is also the delay line of a DEAD time. The plan leaves out so many outputs at its
 * start, which it cannot move, and so many inputs at its end, which move none. A REDUCED plan is
 * shorter still: its cost covers the whole horizon, but its limits only the first LENGTH samples.
 */

enum { Level = LEVELSET, Rate = RATESET, Output = OUTPUTSET }; /* The sets that take bounds. */
enum {
    PastY = NAME_PAST * NAME_INPUTS,
    PastHidden = PastY + NAME_PAST * NAME_OUTPUTS,
    NowY = PastHidden + HIDDENVALUES,
    NowU = NowY + NAME_OUTPUTS,
    Estimate = NowU + NAME_INPUTS,
    LastU = PastY - NAME_INPUTS,
    LastY = PastHidden - NAME_OUTPUTS,
    Given = NAME_OUTPUTS + CHOSEN + NAME_KNOWN, /* A row of reference, wanted and known inputs. */
    InputSignals = Before + MOVES * CHOSEN
};

static int rowsOf(int kind) { return rowsBefore[kind + 1] - rowsBefore[kind]; }

static int widthOf(int kind) { return setsOnOutputs[kind] ? NAME_OUTPUTS : CHOSEN; }

/* ---- The caller's signals. ---- */

/* Returns row k of a signal, whose last row is held. */
static const real *rowAt(const real *signal, int rows, int width, int k)
{
    return signal + width * (k < rows ? k : rows > 0 ? rows - 1 : 0);
}

static int rowsUsed(int rows) { return rows < 1 ? 1 : rows < NAME_SAMPLES ? rows : NAME_SAMPLES; }

static int hasAny(const name_bounds *bounds) { return bounds->lower || bounds->upper; }

/* Returns entry j of row k of one side of some bounds, or else `none`. */
static real boundAt(const real *side, int rows, int kind, int k, int j, real none)
{
    return side ? rowAt(side, rows, widthOf(kind), k)[j] : none;
}

static real scaledBound(real value, int kind, int j)
{
    int channel = setsOnOutputs[kind] ? NAME_INPUTS + j : chosen[j];
    return kind == Rate ? value / unit[channel] : scaled(value, channel);
}

static int areGood(const name_bounds *bounds, int kind)
{
    for (int k = 0; hasAny(bounds) && k < rowsUsed(bounds->rows) && k < BOUNDED; k++)
        for (int j = 0; j < widthOf(kind); j++) {
            real lower = boundAt(bounds->lower, bounds->rows, kind, k, j, -FAR);
            real upper = boundAt(bounds->upper, bounds->rows, kind, k, j, FAR);
            if (!(lower <= upper && scaledBound(lower, kind, j) < LARGEST &&
                  scaledBound(upper, kind, j) > -LARGEST))
                return 0;
        }
    return 1;
}

/* Tightens the limits of one sample's rows by the bounds at sample k. */
static void tighten(real *limit, const name_bounds *bounds, int kind, int k)
{
    for (int j = 0; hasAny(bounds) && j < widthOf(kind); j++) {
        real upper = scaledBound(boundAt(bounds->upper, bounds->rows, kind, k, j, FAR), kind, j);
        real lower = scaledBound(boundAt(bounds->lower, bounds->rows, kind, k, j, -FAR), kind, j);
        if (upper < LARGEST && upper < limit[2 * j]) limit[2 * j] = upper;
        if (-lower < LARGEST && -lower < limit[2 * j + 1]) limit[2 * j + 1] = -lower;
    }
}

/* Pins the inputs that an operator holds, and lifts the limits that they are in. After the sets'
 * bounds comes one more, whose `lower` is each held input or LARGEST, and whose `upper` has the
 * inputs that then just stay as they are. */
static void lift(real *limit, const name_bounds *bounds, int kind)
{
    const real *held = bounds[SETS].lower, *staying = bounds[SETS].upper;

    for (int row = 0; held && !setsOnOutputs[kind] && row < rowsOf(kind); row++) {
        const int at = rowsBefore[kind] + row;
        real value = 0;
        int touched = 0;
        for (int k = nearby.rows.starts[at]; k < nearby.rows.starts[at + 1]; k++) {
            const int j = nearby.rows.columns[k] % CHOSEN;
            touched |= believable(held[j]), value += nearby.rows.values[k] * staying[j];
        }
        if (!touched) continue;
        if (kind != Level) limit[2 * row] = limit[2 * row + 1] = FAR;
        else if (row < CHOSEN) limit[2 * row] = value, limit[2 * row + 1] = -value;
        else if (limit[2 * row] < value + LOOSE) limit[2 * row] = value + LOOSE;
    }
}

static void limitsAt(real *limit, const name_bounds *bounds, int kind, int k)
{
    for (int c = 0; c < 2 * rowsOf(kind); c++) limit[c] = setLimits[2 * rowsBefore[kind] + c];
    tighten(limit, bounds + kind, kind, k);
    lift(limit, bounds, kind);
}

/* Scales row k of what is given. Returns 0 unless it is believable. */
static int takeRow(const name_inputs *in, int k, real *row)
{
    const real *reference = rowAt(in->reference, in->reference_rows, NAME_OUTPUTS, k);
    int good = 1;

    for (int j = 0; j < NAME_OUTPUTS; j++)
        good &= believable(*row++ = scaled(reference[j], NAME_INPUTS + j));
    for (int j = 0; j < CHOSEN; j++) {
        real wanted = boundAt(in->input_reference, in->input_reference_rows, Level, k, j, 0);
        *row++ = PULLS ? scaled(wanted, chosen[j]) : 0;
        good &= magnitude(row[-1]) < (in->input_reference ? LARGEST : FAR);
    }
    for (int j = 0; j < NAME_KNOWN; j++) {
        real value = rowAt(in->known, in->known_rows, NAME_KNOWN, k)[j];
        good &= believable(*row++ = scaled(value, known[j]));
    }
    return good;
}

/* Returns the factor on the caller's price. One with no weight beside it is brought to size 1. */
static real priceRate(const name_inputs *in)
{
    real most = 0;

    for (int k = 0; PRICEALONE && in->input_price && k < rowsUsed(in->input_price_rows); k++)
        for (int j = 0; j < CHOSEN; j++) {
            const real size = magnitude(in->input_price[k * CHOSEN + j]) * unit[chosen[j]];
            most = size > most ? size : most;
        }
    return most > 0 ? PRICERATE / most : PRICERATE;
}
