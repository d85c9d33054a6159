int main(void)
{
    static name_inputs in; /* All zeros. */
    static real y[NAME_OUTPUTS], u[NAME_INPUTS];

    start(y);
    in.y = y, in.command = usualU;
    for (int k = 0; k < STEPS; k++) {
        name_status status = name_step(&state, &in, u);
        show(k, status, u, y);
        /* A load sets in, which the observer cancels. */
        for (int j = 0; k >= STEPS / 10 && j < NAME_INPUTS; j++) u[j] += movedU[j] - usualU[j];
        actuate(u, y, NAME_FEEDTHROUGH);
    }
    return 0;
}
