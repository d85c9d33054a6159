/* The solver's workspace. The factors of `kept` constraints last from one step to the next. */
typedef struct {
    name_real w[NAME_MOST_VARIABLES], step[NAME_MOST_VARIABLES], spare[NAME_MOST_VARIABLES];
    name_real column[NAME_MOST_VARIABLES], dual[NAME_MOST_VARIABLES];
    name_real multipliers[NAME_MOST_VARIABLES];
    name_real factors[NAME_MOST_VARIABLES * (NAME_MOST_VARIABLES + 1) / 2];
    name_real signals[NAME_MOST_SIGNALS], slack[NAME_MOST_GIVING];
    long spent; /* Operations since the start of this part of the step. */
    int careful; /* Whether the factors have been seen to drift. */
    int kept, active[NAME_MOST_VARIABLES];
    unsigned char role[2 * NAME_MOST_ROWS];
} name_work;
