/* @licence */

/* Runs the export against the plant that was learnt from the log, and prints a row per sample.
 * On a rig, `measure` reads the sensors and `actuate` drives the actuators. */

#include <stdio.h>

/* @include */

typedef name_real real;

/* @tables */

/* [y, next x] = plant [x, u], about the operating point. */
static real x[ORDER + NAME_INPUTS];

static real plantRow(int row)
{
    real sum = 0;
    for (int j = 0; j < ORDER + NAME_INPUTS; j++)
        sum += plant[row * (ORDER + NAME_INPUTS) + j] * x[j];
    return sum;
}

static void measure(real *y)
{
    for (int j = 0; j < NAME_OUTPUTS; j++) y[j] = plantRow(j) + usualY[j];
}

/* Applies u(k) for one sample. Then y is y(k + 1), or y(k) if `late`. */
static void actuate(const real *u, real *y, int late)
{
    real next[ORDER + 1];
    for (int j = 0; j < NAME_INPUTS; j++) x[ORDER + j] = u[j] - usualU[j];
    if (late) measure(y);
    for (int j = 0; j < ORDER; j++) next[j] = plantRow(NAME_OUTPUTS + j);
    for (int j = 0; j < ORDER; j++) x[j] = next[j];
    if (!late) measure(y);
}

static void show(int k, name_status status, const real *u, const real *y)
{
    printf("%d,%d", k, (int)status);
    for (int j = 0; j < NAME_INPUTS; j++) printf(",%.8g", (double)u[j]);
    for (int j = 0; j < NAME_OUTPUTS; j++) printf(",%.8g", (double)y[j]);
    printf("\n");
}

/* It is too large for many a board's stack. */
static name_state state;

/* Starts with the plant settled at its operating point. */
static void start(real *y)
{
    static real u_past[NAME_PAST * NAME_INPUTS], y_past[NAME_PAST * NAME_OUTPUTS];
    for (int k = 0; k < NAME_PAST * NAME_INPUTS; k++) u_past[k] = usualU[k % NAME_INPUTS];
    for (int k = 0; k < NAME_PAST * NAME_OUTPUTS; k++) y_past[k] = usualY[k % NAME_OUTPUTS];
    name_init(&state);
    name_reset(&state, u_past, y_past);
    measure(y);
    printf("sample, status, then the inputs and the outputs\n");
}

/* @main */
