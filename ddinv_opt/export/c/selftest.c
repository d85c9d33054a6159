/* @licence */

/* Replays recorded steps, and checks the tables. Build it with the export's C file, and run it on
 * the board. It prints one line, and returns 0 if all is well. */

#include <stdio.h>

/* @include */

typedef name_real real;

/* @tables */

static name_state state;

static void step(int k, real *u)
{
    const real *y = recordedY + k * NAME_OUTPUTS;
#if defined(NAME_SAMPLES)
    static name_inputs in;
    in.y = y, in.reference = recordedGiven + k * NAME_OUTPUTS, in.reference_rows = 1;
    in.known = forecast, in.known_rows = 1;
    in.applied = k ? recordedU + (k - 1) * NAME_INPUTS : 0;
    name_step(&state, &in, u);
#elif defined(NAME_MOST_ROWS)
    static name_inputs in;
    in.y = y, in.command = recordedGiven + k * NAME_INPUTS;
    in.applied = k ? recordedU + (k - 1) * NAME_INPUTS : 0;
    name_step(&state, &in, u);
#else
    name_update(&state, y, u);
#endif
}

int main(void)
{
    real u[NAME_INPUTS];

    if (name_checksum() != CHECKSUM) {
        printf("FAILED: the tables are not those that were exported.\n");
        return 1;
    }
    name_init(&state);
    name_reset(&state, uPast, yPast);
    for (int k = 0; k < STEPS; k++) {
        step(k, u);
        for (int j = 0; j < NAME_INPUTS; j++) {
            real gap = u[j] - recordedU[k * NAME_INPUTS + j];
            if (gap <= allowed[j] && -gap <= allowed[j]) continue;
            printf("FAILED: at step %d, input %d is off by %g.\n", k, j, (double)gap);
            return 1;
        }
    }
    printf("Passed: the tables, and %d steps.\n", STEPS);
    return 0;
}
