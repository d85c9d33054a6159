typedef enum {
    NAME_OK,
    NAME_MISSING /* An output was NaN or absurd, and its prediction stood in. */
} name_status;

/* One estimator. It holds no pointer, so it can be copied. */
typedef struct {
    unsigned char missing[NAME_OUTPUTS]; /* Which outputs the last update had to predict. */
    /* The rest is private. */
    name_real memory[NAME_MEMORY], next[NAME_MEMORY + NAME_INPUTS];
} name_state;

/* Starts the estimator as it stood when it was exported. */
void name_init(name_state *state);

/* Starts from the last NAME_PAST samples before the next y, oldest first. If either is NULL or has
 * a NaN, the plant is taken to be at rest. */
void name_reset(name_state *state, const name_real *u_past, const name_real *y_past);

/* Takes the NAME_OUTPUTS values of y(k), and writes the NAME_INPUTS values of u(k - NAME_DELAY). */
name_status name_update(name_state *state, const name_real *y, name_real *u);
