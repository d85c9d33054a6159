typedef enum {
    NAME_OPTIMAL,  /* The optimum, within every limit. */
    NAME_SOFTENED, /* The optimum, but the output limits had to give way. */
    /* With the next three, the input is the next of the last plan, or else is held. But where only
     * hard output limits fail, it is that of the softened plan. */
    NAME_INFEASIBLE,   /* The hard limits conflict. */
    NAME_UNFINISHED,   /* Cut short, and the next step goes on. Any better plan so far is used. */
    NAME_BAD_ARGUMENT, /* Crossed bounds, or a NaN or an absurd value in anything but y. */
    NAME_MISSING,      /* Optimal or softened, but on the prediction of a missing output. */
    /* No fault: within the input limits, but perhaps not the optimum. A form that was reduced to fit
     * max_operations has met a limit, or a nonlinear search goes on in the next step. */
    NAME_APPROXIMATE
} name_status;

typedef enum {
    NAME_HEALTHY,
    NAME_CHANGED,    /* The plant no longer answers as it did in the log. Log it again. */
    NAME_OSCILLATING, /* An input keeps swinging, though nothing asks for that. */
    NAME_BLIND,       /* An output that has a weight or a limit has long had no usable reading. */
    NAME_LOST         /* The loop cannot bring an output back, or no load within reach explains it. */
} name_health;

/* The prediction stands in for a reading that is not OK. */
typedef enum {
    NAME_SENSOR_OK,
    NAME_SENSOR_MISSING,
    NAME_SENSOR_REJECTED, /* Outside its valid range, or a leap that no input or load explains. */
    NAME_SENSOR_FROZEN    /* It stands still while it should have moved. */
} name_sensor;

/* Limits for one step, on top of those above. A side that is NULL or infinite is none. */
typedef struct {
    const name_real *lower, *upper;
    int rows;
} name_bounds;

/* Start from all zeros, and set what you use. Signals are row after row, and row 0 is now. The last
 * row is held, and rows beyond NAME_SAMPLES are not read. */
typedef struct {
    const name_real *y;         /* NAME_OUTPUTS values. A NaN or an absurd one counts as missing. */
    const name_real *reference; /* NAME_OUTPUTS columns. */
    int reference_rows;
    const name_real *applied;   /* NAME_INPUTS values: the last input, if not the one returned. */
    const name_real *known;     /* NAME_KNOWN columns: the future of the known inputs. */
    int known_rows;
    const name_real *input_reference; /* A column per chosen input. NULL is zero. */
    int input_reference_rows;
    name_bounds input_bounds, rate_bounds; /* A column per chosen input. */
    name_bounds output_bounds;             /* NAME_OUTPUTS columns. */
    const name_real *input_price; /* A column per chosen input: adds price * u to the cost. */
    int input_price_rows;
    const name_real *manual; /* NAME_INPUTS values: where an operator holds an input, or else NaN. */
} name_inputs;

/* @work */

/* The running sums behind `health`. */
typedef struct {
    name_real extreme, turn, size;
    int rising, age, beat, count;
} name_swings;

typedef struct {
    name_real level, lasting, direction, slow[NAME_OUTPUTS], demands[NAME_OUTPUTS + NAME_KNOWN];
    name_real pattern[NAME_SPANS * NAME_OUTPUTS], earlier[NAME_SPANS * NAME_OUTPUTS];
    name_real firstError[NAME_OUTPUTS];
    int left, repeats, lost, beyond[NAME_OUTPUTS], pinned[NAME_OUTPUTS];
    name_swings swings[NAME_INPUTS - NAME_KNOWN];
} name_watch;

/* What is known of one sensor. */
typedef struct {
    name_real raw, used, error, resolution, offset;
    int seen, repeats, outage, rejections;
} name_channel;

/* One controller. It holds no pointer, so it can be copied. */
typedef struct {
    int iterations;                      /* Of the last step. */
    unsigned char missing[NAME_OUTPUTS]; /* Which outputs the last step had to predict. */
    name_health health;                  /* After the last step. */
    name_sensor sensors[NAME_OUTPUTS];   /* The state of each output's last reading. */
    /* The rest is private. */
    name_real shadow[NAME_MEMORY], away[NAME_OUTPUTS];
    name_channel channels[NAME_OUTPUTS];
    int suspect, examined, held[NAME_INPUTS - NAME_KNOWN];
    name_real memory[NAME_MEMORY], ahead[NAME_SAMPLES * (NAME_INPUTS - NAME_KNOWN)];
    name_real origin[NAME_MOST_VARIABLES], offset[NAME_SIGNALS], limit[2 * NAME_ROWS];
    name_real room[(2 * NAME_FADING + 5) * NAME_OUTPUTS];
    int solved; /* The status of the last solve, whether or not an output was missing. */
    int unstarted, lenient, fresh, planned, rowsSet, guesses, guess[NAME_MOST_VARIABLES];
    name_watch watch;
    /* @workspace */
} name_state;

/* Starts the controller as it stood when it was exported. If that was before any reset or step, a
 * first measurement that contradicts rest is taken for a steady state. */
void name_init(name_state *state);

/* Takes over a plant whose last NAME_PAST samples, oldest first, end at k-1. If either is NULL or
 * has a NaN, the plant is taken to be at rest. */
void name_reset(name_state *state, const name_real *u_past, const name_real *y_past);

/* Takes y(k), or with NAME_FEEDTHROUGH y(k-1), and writes the NAME_INPUTS values of u(k). Whatever
 * the status, they are within the input limits, but for those that an operator holds. */
name_status name_step(name_state *state, const name_inputs *in, name_real *u);
