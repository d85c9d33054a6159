typedef enum {
    NAME_OK,
    NAME_MISSING,     /* An output was NaN or absurd, and its prediction stood in. */
    NAME_BAD_ARGUMENT /* So was `applied`, which is ignored, or the command: the input is held. */
} name_status;

/* Start from all zeros, and set what you use. */
typedef struct {
    const name_real *y;       /* NAME_OUTPUTS values. */
    const name_real *command; /* NAME_INPUTS values: what the plant should act as if it received. */
    const name_real *applied; /* NAME_INPUTS values: the last input, if not the one returned. */
} name_inputs;

/* @work */

/* One observer. It holds no pointer, so it can be copied. */
typedef struct {
    name_real disturbance[NAME_INPUTS];  /* The estimate that the last step subtracted. */
    unsigned char missing[NAME_OUTPUTS]; /* Which outputs the last step had to predict. */
    /* The rest is private. */
    name_real memory[NAME_MEMORY], next[NAME_MEMORY + NAME_INPUTS];
    int running;
    name_work work;
} name_state;

/* Starts the observer as it stood when it was exported. */
void name_init(name_state *state);

/* Starts, with no disturbance, from the last NAME_PAST samples up to k-1, oldest first. If either
 * is NULL or has a NaN, the plant is taken to be at rest. */
void name_reset(name_state *state, const name_real *u_past, const name_real *y_past);

/* Takes y(k), or with NAME_FEEDTHROUGH y(k-1), and writes the NAME_INPUTS values of u(k). Whatever
 * the status, they are within the input limits. */
name_status name_step(name_state *state, const name_inputs *in, name_real *u);
