/* @licence */

/* FMI 2.0 for co-simulation, around the controller. A step of one sample reads the inputs, which
 * are y(k), and leaves u(k) in the outputs. Each instance has a state of its own.
 *
 * The reals are y, the reference, the known and the chosen inputs, the preview, the manual switches
 * and their values. The integers after them are the status, the health and each sensor's state.
 */

/* @source */

#include <math.h>
#include <stdlib.h>

/* @tables */

#include "fmi2Functions.h"

/* Some tools bring a header that leaves the prefix out. */
#if defined(FMI2_FUNCTION_PREFIX) && !defined(fmi2Paste)
#undef fmi2FullName
#define fmi2Paste(a, b) a##b
#define fmi2PasteB(a, b) fmi2Paste(a, b)
#define fmi2FullName(function) fmi2PasteB(FMI2_FUNCTION_PREFIX, function)
#if defined(__GNUC__)
#pragma GCC diagnostic ignored "-Wmissing-prototypes"
#pragma GCC diagnostic ignored "-Wmissing-declarations"
#endif
#endif

enum {
    FirstKnown = 2 * NAME_OUTPUTS,
    FirstChosen = FirstKnown + NAME_KNOWN,
    FirstAhead = FirstChosen + CHOSEN,
    FirstSwitch = FirstAhead + PREVIEW * NAME_OUTPUTS,
    FirstHeld = FirstSwitch + CHOSEN,
    Reals = FirstHeld + CHOSEN,
    Integers = 2 + NAME_OUTPUTS
};

/* All that changes. It holds no pointer, so a copy of it is the FMU's state. */
typedef struct {
    name_state controller;
    fmi2Real values[Reals], earlierY[NAME_OUTPUTS], start;
    long long samples; /* Taken since the start. */
    fmi2Integer states[Integers];
    int running, applied; /* Whether it is initialised, and whether the plant had other inputs. */
} Values;

typedef struct {
    Values now;
    fmi2CallbackLogger logger;
    fmi2ComponentEnvironment environment;
    char label[];
} Instance;

static fmi2Status refuse(fmi2Component c, const char *reason)
{
    const Instance *own = (const Instance *)c;
    if (own && own->logger)
        own->logger(own->environment, own->label, fmi2Error, "logStatusError", "%s", reason);
    return fmi2Error;
}

/* A value beyond a float's range becomes infinite, and so counts as absurd. */
static real narrow(fmi2Real value) { return (real)(fabs(value) > 1e38 ? value * HUGE_VAL : value); }

/* A sample that is not `measured` has no reading of its own, and goes by the prediction. */
static void takeSample(Values *now, int measured)
{
    static const name_inputs none;
    name_inputs in = none;
    real y[NAME_OUTPUTS], wanted[(1 + PREVIEW) * NAME_OUTPUTS], measuredInputs[NAME_KNOWN + 1];
    real u[NAME_INPUTS], before[NAME_INPUTS], manual[NAME_INPUTS];

    for (int j = 0; j < NAME_OUTPUTS; j++) {
        const fmi2Real reading = measured ? now->values[j] : (fmi2Real)NAN;
        /* With feedthrough, the controller takes y(k-1). */
        y[j] = narrow(NAME_FEEDTHROUGH && !now->controller.unstarted ? now->earlierY[j] : reading);
        now->earlierY[j] = reading, wanted[j] = narrow(now->values[NAME_OUTPUTS + j]);
    }
    for (int c = FirstAhead; c < FirstSwitch; c++) wanted[NAME_OUTPUTS + c - FirstAhead] = narrow(now->values[c]);
    for (int c = FirstKnown; c < FirstChosen; c++) measuredInputs[c - FirstKnown] = narrow(now->values[c]);
    for (int j = 0; j < NAME_INPUTS; j++) before[j] = narrow(now->values[placeOfInput[j]]), manual[j] = (real)NAN;
    for (int j = 0; j < CHOSEN; j++)
        if (now->values[FirstSwitch + j] > 0.5) in.manual = manual, manual[chosen[j]] = narrow(now->values[FirstHeld + j]);
    in.y = y, in.reference = wanted, in.known = measuredInputs, in.applied = now->applied ? before : 0;
    in.reference_rows = 1 + PREVIEW, in.known_rows = 1;
    now->states[0] = (fmi2Integer)name_step(&now->controller, &in, u);
    now->states[1] = (fmi2Integer)now->controller.health;
    for (int j = 0; j < NAME_OUTPUTS; j++) now->states[2 + j] = (fmi2Integer)now->controller.sensors[j];
    if (!measured && !NAME_OPEN_LOOP && now->states[0] <= NAME_SOFTENED) now->states[0] = NAME_MISSING;
    for (int j = 0; j < CHOSEN; j++) now->values[FirstChosen + j] = (fmi2Real)u[chosen[j]];
    now->samples++, now->applied = 0;
}

/* It takes the samples whose time has come, so a step may be shorter or longer than one. */
fmi2Status fmi2DoStep(fmi2Component c, fmi2Real time, fmi2Real size, fmi2Boolean final)
{
    Values *now = &((Instance *)c)->now;
    const double end = (time + size - now->start) / SAMPLETIME;

    (void)final;
    if (!(size > 0 && end < 1e15)) return refuse(c, "The step size must be positive and finite.");
    for (int first = 1; (double)now->samples < end - 1e-6 - 1e-12 * end; first = 0) takeSample(now, first);
    return fmi2OK;
}

fmi2Status fmi2Reset(fmi2Component c)
{
    Values *now = &((Instance *)c)->now;

    memset(now, 0, sizeof *now);
    name_init(&now->controller);
    (void)name_reset, (void)name_checksum;
    now->applied = MOVEDSTART;
    for (int j = 0; j < Reals; j++) now->values[j] = startValues[j];
    for (int j = 0; j < NAME_OUTPUTS; j++) now->earlierY[j] = startValues[j];
    return fmi2OK;
}

fmi2Component fmi2Instantiate(fmi2String label, fmi2Type type, fmi2String guid, fmi2String resources,
                              const fmi2CallbackFunctions *calls, fmi2Boolean visible,
                              fmi2Boolean logging)
{
    Instance *own;

    (void)resources, (void)visible, (void)logging;
    if (!label || !guid || !(own = (Instance *)calloc(1, sizeof *own + strlen(label) + 1))) return 0;
    memcpy(own->label, label, strlen(label) + 1);
    if (calls) own->logger = calls->logger, own->environment = calls->componentEnvironment;
    if (type != fmi2CoSimulation || strcmp(guid, GUID)) {
        refuse(own, "This FMU is for co-simulation, with its own modelDescription.xml.");
        free(own);
        return 0;
    }
    fmi2Reset(own);
    return own;
}

void fmi2FreeInstance(fmi2Component c) { free(c); }

fmi2Status fmi2SetupExperiment(fmi2Component c, fmi2Boolean tolerant, fmi2Real tolerance,
                               fmi2Real start, fmi2Boolean stops, fmi2Real stop)
{
    (void)tolerant, (void)tolerance, (void)stops, (void)stop;
    ((Instance *)c)->now.start = start;
    return fmi2OK;
}

fmi2Status fmi2GetReal(fmi2Component c, const fmi2ValueReference at[], size_t count, fmi2Real to[])
{
    for (size_t k = 0; k < count; k++) {
        if (at[k] >= Reals) return refuse(c, "There is no such real.");
        to[k] = ((Instance *)c)->now.values[at[k]];
    }
    return fmi2OK;
}

fmi2Status fmi2SetReal(fmi2Component c, const fmi2ValueReference at[], size_t count,
                       const fmi2Real from[])
{
    Values *now = &((Instance *)c)->now;

    for (size_t k = 0; k < count; k++) {
        const int output = at[k] >= FirstChosen && at[k] < FirstAhead;
        if (at[k] >= Reals) return refuse(c, "There is no such real.");
        if (output && now->running) return refuse(c, "An output can only be set before the start.");
        if (output && !isfinite(from[k])) return refuse(c, "An output must start at a number.");
        /* The first step takes over from it. */
        now->applied |= output && fabs(from[k] - now->values[at[k]]) > 0;
        now->values[at[k]] = from[k];
    }
    return fmi2OK;
}

fmi2Status fmi2SetInteger(fmi2Component c, const fmi2ValueReference at[], size_t count,
                          const fmi2Integer from[])
{
    Values *now = &((Instance *)c)->now;

    for (size_t k = 0; k < count; k++) {
        if (at[k] < Reals || at[k] >= Reals + Integers) return refuse(c, "There is no such integer.");
        if (now->running) return refuse(c, "An output can only be set before the start.");
        now->states[at[k] - Reals] = from[k];
    }
    return fmi2OK;
}

fmi2Status fmi2ExitInitializationMode(fmi2Component c)
{
    ((Instance *)c)->now.running = 1;
    return fmi2OK;
}

fmi2Status fmi2GetInteger(fmi2Component c, const fmi2ValueReference at[], size_t count,
                          fmi2Integer to[])
{
    for (size_t k = 0; k < count; k++) {
        if (at[k] < Reals || at[k] >= Reals + Integers) return refuse(c, "There is no such integer.");
        to[k] = ((Instance *)c)->now.states[at[k] - Reals];
    }
    return fmi2OK;
}

/* ---- Saving the state, so that a master can take a step back. ---- */

static fmi2Status keep(fmi2Component c, const void *values, fmi2FMUstate *saved)
{
    if (!*saved && !(*saved = malloc(sizeof(Values)))) return refuse(c, "There is no memory left.");
    memcpy(*saved, values, sizeof(Values));
    return fmi2OK;
}

fmi2Status fmi2GetFMUstate(fmi2Component c, fmi2FMUstate *saved)
{
    return keep(c, &((Instance *)c)->now, saved);
}

fmi2Status fmi2SetFMUstate(fmi2Component c, fmi2FMUstate saved)
{
    if (!saved) return refuse(c, "There is no saved state.");
    memcpy(&((Instance *)c)->now, saved, sizeof(Values));
    return fmi2OK;
}

fmi2Status fmi2FreeFMUstate(fmi2Component c, fmi2FMUstate *saved)
{
    (void)c;
    if (saved) free(*saved), *saved = 0;
    return fmi2OK;
}

/* ---- What the standard asks of every FMU, and this one has no use for. ---- */

#if defined(__GNUC__)
#pragma GCC diagnostic ignored "-Wunused-parameter"
#endif

#define NOTHING { return c ? fmi2OK : fmi2Error; }
#define NONE { return count ? refuse(c, "There is no variable of this type to use so.") : fmi2OK; }
#define UNABLE { return refuse(c, "This FMU does not state that capability."); }
#define UNKNOWN { return fmi2Discard; }
#define VARIABLES_OF(type) fmi2Component c, const fmi2ValueReference at[], size_t count, type v[]

const char *fmi2GetTypesPlatform(void) { return fmi2TypesPlatform; }
const char *fmi2GetVersion(void) { return fmi2Version; }
fmi2Status fmi2SetDebugLogging(fmi2Component c, fmi2Boolean on, size_t count, const fmi2String v[]) NOTHING
fmi2Status fmi2EnterInitializationMode(fmi2Component c) NOTHING
fmi2Status fmi2Terminate(fmi2Component c) NOTHING
fmi2Status fmi2GetBoolean(VARIABLES_OF(fmi2Boolean)) NONE
fmi2Status fmi2GetString(VARIABLES_OF(fmi2String)) NONE
fmi2Status fmi2SetBoolean(VARIABLES_OF(const fmi2Boolean)) NONE
fmi2Status fmi2SetString(VARIABLES_OF(const fmi2String)) NONE
fmi2Status fmi2SerializedFMUstateSize(fmi2Component c, fmi2FMUstate saved, size_t *size) UNABLE
fmi2Status fmi2SerializeFMUstate(fmi2Component c, fmi2FMUstate saved, fmi2Byte v[], size_t n) UNABLE
fmi2Status fmi2DeSerializeFMUstate(fmi2Component c, const fmi2Byte v[], size_t size,
                                   fmi2FMUstate *saved) UNABLE
fmi2Status fmi2GetDirectionalDerivative(fmi2Component c, const fmi2ValueReference of[], size_t rows,
                                        const fmi2ValueReference by[], size_t columns,
                                        const fmi2Real along[], fmi2Real v[]) UNABLE
fmi2Status fmi2SetRealInputDerivatives(fmi2Component c, const fmi2ValueReference at[], size_t count,
                                       const fmi2Integer order[], const fmi2Real v[]) UNABLE
fmi2Status fmi2GetRealOutputDerivatives(fmi2Component c, const fmi2ValueReference at[], size_t count,
                                        const fmi2Integer order[], fmi2Real v[]) UNABLE
fmi2Status fmi2CancelStep(fmi2Component c) UNABLE
fmi2Status fmi2GetStatus(fmi2Component c, const fmi2StatusKind s, fmi2Status *v) UNKNOWN
fmi2Status fmi2GetRealStatus(fmi2Component c, const fmi2StatusKind s, fmi2Real *v) UNKNOWN
fmi2Status fmi2GetIntegerStatus(fmi2Component c, const fmi2StatusKind s, fmi2Integer *v) UNKNOWN
fmi2Status fmi2GetBooleanStatus(fmi2Component c, const fmi2StatusKind s, fmi2Boolean *v) UNKNOWN
fmi2Status fmi2GetStringStatus(fmi2Component c, const fmi2StatusKind s, fmi2String *v) UNKNOWN
