int main(void)
{
    real y[NAME_OUTPUTS], estimate[NAME_INPUTS];

    start(y);
    for (int k = 0; k < STEPS; k++) {
        name_status status;
        actuate(k < STEPS / 10 ? usualU : movedU, y, 1);
        status = name_update(&state, y, estimate);
        show(k, status, estimate, y);
    }
    return 0;
}
