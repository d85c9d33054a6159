/* What Python calls. It passes doubles, whatever the precision of the export. */

#include <math.h>
#include <stddef.h>

/* @include */

#if defined(_WIN32)
#define SHARED __declspec(dllexport)
#else
#define SHARED
#endif

/* A state, and the result of its last call. */
typedef struct {
    double u[NAME_INPUTS];
    name_state state;
} Bridge;

/* Converts `count` values, unless there are none. Where they do not fit, a positive `towards`
 * rounds up and a negative one down, so that a bound is never widened. */
static const name_real *narrowed(const double *from, int count, int towards, name_real *to)
{
    if (!from || sizeof(name_real) == sizeof(double)) return (const name_real *)from;
    for (int k = 0; k < count; k++) {
        to[k] = (name_real)(fabs(from[k]) > 1e38 ? from[k] * INFINITY : from[k]);
        if (towards * (from[k] - to[k]) > 0)
            to[k] = nextafterf((float)to[k], (float)towards * INFINITY);
    }
    return to;
}

static int widened(Bridge *bridge, const name_real *u, name_status status)
{
    for (int j = 0; j < NAME_INPUTS; j++) bridge->u[j] = u[j];
    return (int)status;
}

/* Returns the size of a bridge, or the place of its memory, or that of its missing outputs. */
SHARED size_t bridgePlace(int which)
{
    const size_t state = offsetof(Bridge, state);
    const size_t places[] = {sizeof(Bridge), state + offsetof(name_state, memory),
                             state + offsetof(name_state, missing)};
    return places[which];
}

SHARED void bridgeInit(Bridge *bridge) { name_init(&bridge->state); }

SHARED void bridgeReset(Bridge *bridge, const double *u_past, const double *y_past)
{
    name_real u[NAME_PAST * NAME_INPUTS], y[NAME_PAST * NAME_OUTPUTS];
    name_reset(&bridge->state, narrowed(u_past, NAME_PAST * NAME_INPUTS, 0, u),
               narrowed(y_past, NAME_PAST * NAME_OUTPUTS, 0, y));
}

#if defined(NAME_SAMPLES)

enum { Chosen = NAME_INPUTS - NAME_KNOWN, Longest = NAME_SAMPLES * (NAME_INPUTS + NAME_OUTPUTS) };

SHARED int bridgeIterations(const Bridge *bridge) { return bridge->state.iterations; }

SHARED int bridgeSolved(const Bridge *bridge) { return bridge->state.solved; }

SHARED int bridgeHealth(const Bridge *bridge) { return (int)bridge->state.health; }

SHARED int bridgeSensor(const Bridge *bridge, int j) { return (int)bridge->state.sensors[j]; }

SHARED void bridgeAway(const Bridge *bridge, double *away)
{
    for (int j = 0; j < NAME_OUTPUTS; j++) away[j] = bridge->state.away[j];
}

SHARED int bridgeFresh(const Bridge *bridge) { return bridge->state.fresh; }

/* `more` is NULL, or else: applied, known, input_reference, each bound's lower and upper side,
 * input_price and manual. Each is NULL, or one sample, or has NAME_SAMPLES rows. */
SHARED int bridgeStep(Bridge *bridge, const double *y, const double *reference, int rows,
                      const double **more)
{
    static const name_inputs none;
    name_real room[13][Longest], u[NAME_INPUTS];
    name_inputs in = none;
    name_bounds *bounds[] = {&in.input_bounds, &in.rate_bounds, &in.output_bounds};

    in.y = narrowed(y, NAME_OUTPUTS, 0, room[10]);
    in.reference = narrowed(reference, rows * NAME_OUTPUTS, 0, room[11]), in.reference_rows = rows;
    if (more) {
        in.applied = narrowed(more[0], NAME_INPUTS, 0, room[0]);
        in.known = narrowed(more[1], NAME_SAMPLES * NAME_KNOWN, 0, room[1]);
        in.input_reference = narrowed(more[2], NAME_SAMPLES * Chosen, 0, room[2]);
        in.input_price = narrowed(more[9], NAME_SAMPLES * Chosen, 0, room[9]);
        in.manual = narrowed(more[10], NAME_INPUTS, 0, room[12]);
        in.known_rows = in.input_reference_rows = in.input_price_rows = NAME_SAMPLES;
    }
    for (int kind = 0; more && kind < 3; kind++) {
        int count = NAME_SAMPLES * (kind < 2 ? Chosen : NAME_OUTPUTS), at = 3 + 2 * kind;
        bounds[kind]->lower = narrowed(more[at], count, 1, room[at]);
        bounds[kind]->upper = narrowed(more[at + 1], count, -1, room[at + 1]);
        bounds[kind]->rows = NAME_SAMPLES;
        /* Rounding must not cross bounds that are equal. */
        for (int k = 0; bounds[kind]->lower == room[at] && more[at + 1] && k < count; k++)
            if (more[at][k] <= more[at + 1][k] && room[at][k] > room[at + 1][k])
                room[at][k] = room[at + 1][k];
    }
    return widened(bridge, u, name_step(&bridge->state, &in, u));
}

#elif defined(NAME_MOST_ROWS)

SHARED int bridgeStep(Bridge *bridge, const double *y, const double *command, const double *applied)
{
    name_real room[3][NAME_INPUTS + NAME_OUTPUTS], u[NAME_INPUTS];
    name_inputs in;

    in.y = narrowed(y, NAME_OUTPUTS, 0, room[0]);
    in.command = narrowed(command, NAME_INPUTS, 0, room[1]);
    in.applied = narrowed(applied, NAME_INPUTS, 0, room[2]);
    return widened(bridge, u, name_step(&bridge->state, &in, u));
}

SHARED void bridgeDisturbance(Bridge *bridge)
{
    widened(bridge, bridge->state.disturbance, NAME_OK);
}

#else

SHARED int bridgeStep(Bridge *bridge, const double *y)
{
    name_real room[NAME_OUTPUTS], u[NAME_INPUTS];
    return widened(bridge, u, name_update(&bridge->state, narrowed(y, NAME_OUTPUTS, 0, room), u));
}

#endif
