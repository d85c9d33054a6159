/* Replays one closed loop through the export, DAQP and OSQP's generated code, and prints the
 * nanoseconds of each step and its first input. The solvers get their linear term ready made. */

#define _POSIX_C_SOURCE 199309L
#include <stdio.h>
#include <string.h>
#include <time.h>

#include "api.h"
#include "utils.h"

#include "osqp.h"
#include "workspace.h"

#include "ours.h"
#include "replay.h"

static double now(void)
{
    struct timespec t;
    clock_gettime(CLOCK_MONOTONIC, &t);
    return 1e9 * (double)t.tv_sec + (double)t.tv_nsec;
}

static void byExport(void)
{
    static ours_state state;
    static ours_inputs in;
    double u[OURS_INPUTS];

    ours_init(&state);
    for (int k = 0; k < STEPS; k++) {
        double start = now();
        in.y = measured + k * OURS_OUTPUTS;
        in.reference = reference + k * OURS_OUTPUTS, in.reference_rows = OURS_SAMPLES;
        ours_step(&state, &in, u);
        printf("%.0f %.12g\n", now() - start, u[0]);
    }
}

static void byDaqp(void)
{
    static DAQPProblem qp;
    static DAQPWorkspace work;
    static DAQPResult result;
    static double u[SIZE], multipliers[SIZE];

    qp.n = qp.m = qp.ms = SIZE;
    qp.H = hessian, qp.f = linear, qp.bupper = upper, qp.blower = lower;
    result.x = u, result.lam = multipliers;
    memset(&work, 0, sizeof work);
    setup_daqp(&qp, &work, NULL);
    for (int k = 0; k < STEPS; k++) {
        double start = now();
        qp.f = linear + k * SIZE;
        daqp_update_ldp(DAQP_UPDATE_v, &work, &qp);
        daqp_solve(&result, &work);
        printf("%.0f %.12g\n", now() - start, u[0]);
    }
    free_daqp_workspace(&work);
    free_daqp_ldp(&work);
}

static void byOsqp(void)
{
    osqp_cold_start(&solver);
    for (int k = 0; k < STEPS; k++) {
        double start = now();
        osqp_update_data_vec(&solver, linear + k * SIZE, NULL, NULL);
        osqp_solve(&solver);
        printf("%.0f %.12g\n", now() - start, solver.solution->x[0]);
    }
}

int main(void)
{
    for (int round = 0; round < ROUNDS; round++) byExport(), byDaqp(), byOsqp();
    return 0;
}
