/* Lags x' = u - x as an FMI 3 FMU, whose parameters turn on the habits of FMUs from the field. */
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#include "fmi3Functions.h"

enum { TIME, U, X, DEAF, STEADY, INNER, TALKS, TOLERANCE, COUNT };
typedef struct { double v[COUNT], x[4]; size_t lags; int configuring; } Model;

#ifdef HELPER
double helper(void);
#else
static double helper(void) { return 0; }
#endif

fmi3Instance fmi3InstantiateCoSimulation(
    fmi3String name, fmi3String token, fmi3String resources, fmi3Boolean visible,
    fmi3Boolean logging, fmi3Boolean events, fmi3Boolean early, const fmi3ValueReference needed[],
    size_t count, fmi3InstanceEnvironment environment, fmi3LogMessageCallback log,
    fmi3IntermediateUpdateCallback update) {
    Model *m = calloc(1, sizeof(Model));
    m->lags = 1;
    return m;
}

void fmi3FreeInstance(fmi3Instance m) { free(m); }
fmi3Status fmi3Terminate(fmi3Instance m) { return fmi3OK; }
fmi3Status fmi3EnterConfigurationMode(fmi3Instance m) { return ((Model *)m)->configuring++; }
fmi3Status fmi3ExitConfigurationMode(fmi3Instance m) { return --((Model *)m)->configuring; }

fmi3Status fmi3SetUInt64(fmi3Instance instance, const fmi3ValueReference references[],
                         size_t count, const fmi3UInt64 values[], size_t size) {
    Model *m = instance;
    m->lags = values[0];
    return m->configuring ? fmi3OK : fmi3Error;
}

fmi3Status fmi3EnterInitializationMode(fmi3Instance instance, fmi3Boolean has_tolerance,
                                       double tolerance, double start, fmi3Boolean has_stop,
                                       double stop) {
    Model *m = instance;
    m->v[TIME] = start;
    m->v[TOLERANCE] = has_tolerance ? tolerance : 0;
    return m->configuring ? fmi3Error : fmi3OK;
}

fmi3Status fmi3ExitInitializationMode(fmi3Instance instance) {
    Model *m = instance;
    if (m->v[DEAF]) m->x[0] = 0;
    if (m->v[STEADY]) m->x[0] = m->v[U];
    return fmi3OK;
}

fmi3Status fmi3GetFloat64(fmi3Instance instance, const fmi3ValueReference references[],
                          size_t count, double values[], size_t size) {
    Model *m = instance;
    if (size != (references[0] == X ? m->lags : 1)) return fmi3Error;
    for (size_t i = 0; i < size; i++) values[i] = references[0] == X ? m->x[i] : m->v[references[0]];
    return fmi3OK;
}

fmi3Status fmi3SetFloat64(fmi3Instance instance, const fmi3ValueReference references[],
                          size_t count, const double values[], size_t size) {
    Model *m = instance;
    if (m->configuring || size != (references[0] == X ? m->lags : 1)) return fmi3Error;
    for (size_t i = 0; i < size; i++) (references[0] == X ? m->x : m->v + references[0])[i] = values[i];
    return fmi3OK;
}

fmi3Status fmi3DoStep(fmi3Instance instance, double now, double step, fmi3Boolean final,
                      fmi3Boolean *event, fmi3Boolean *end, fmi3Boolean *early, double *reached) {
    Model *m = instance;
    double inner = m->v[INNER], u = m->v[U] + helper(), until = now + step;
    if (inner) until = inner * floor(until / inner + 1e-9);
    else if (fabs(now - m->v[TIME]) > 1e-9) return fmi3Error;
    for (size_t i = 0; i < m->lags; i++) m->x[i] = u + (m->x[i] - u) * exp(m->v[TIME] - until);
    if (m->v[TALKS] && (printf("the FMU steps\n") < 0 || chdir("/"))) return fmi3Error;
    *reached = m->v[TIME] = until;
    *event = *end = *early = 0;
    return fmi3OK;
}
