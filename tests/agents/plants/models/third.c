/* The paper's agent as an FMI 3 FMU with arrays. It refuses what the standard forbids: reading
   between a set and a step, and a step that does not begin where the last one ended. */
#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "fmi3Functions.h"

typedef struct { double time, u, d[2], x[2], breaks_at; } State;
typedef struct { State s; int running, written; fmi3LogMessageCallback log; } Model;

static fmi3Status refuse(Model *m, const char *why) {
    m->log(NULL, fmi3Error, "logStatusError", why);
    return fmi3Error;
}

static double *variable(Model *m, fmi3ValueReference reference, size_t *size) {
    double *all[] = {&m->s.time, &m->s.u, m->s.d, m->s.x, m->s.x, &m->s.breaks_at};
    *size = reference == 2 || reference == 3 ? 2 : 1;
    return all[reference];
}

fmi3Instance fmi3InstantiateCoSimulation(
    fmi3String name, fmi3String token, fmi3String resources, fmi3Boolean visible,
    fmi3Boolean logging, fmi3Boolean events, fmi3Boolean early, const fmi3ValueReference needed[],
    size_t count, fmi3InstanceEnvironment environment, fmi3LogMessageCallback log,
    fmi3IntermediateUpdateCallback update) {
    Model *m = calloc(1, sizeof(Model));
    m->log = log;
    m->s.breaks_at = 1e9;
    return m;
}

void fmi3FreeInstance(fmi3Instance m) { free(m); }
fmi3Status fmi3Terminate(fmi3Instance m) { return fmi3OK; }

fmi3Status fmi3EnterInitializationMode(fmi3Instance m, fmi3Boolean has_tolerance, double tolerance,
                                       double start, fmi3Boolean has_stop, double stop) {
    return fmi3OK;
}

fmi3Status fmi3ExitInitializationMode(fmi3Instance m) {
    ((Model *)m)->running = 1;
    return fmi3OK;
}

fmi3Status fmi3GetFloat64(fmi3Instance instance, const fmi3ValueReference references[],
                          size_t count, double values[], size_t size) {
    Model *m = instance;
    size_t expected;
    double *source = variable(m, references[0], &expected);
    if (m->written) return refuse(m, "read after a set");
    if (count != 1 || size != expected) return refuse(m, "wrong size");
    memcpy(values, source, size * sizeof(double));
    return fmi3OK;
}

fmi3Status fmi3SetFloat64(fmi3Instance instance, const fmi3ValueReference references[],
                          size_t count, const double values[], size_t size) {
    Model *m = instance;
    size_t expected;
    double *target = variable(m, references[0], &expected);
    if (count != 1 || size != expected) return refuse(m, "wrong size");
    memcpy(target, values, size * sizeof(double));
    m->written = m->running;
    return fmi3OK;
}

fmi3Status fmi3DoStep(fmi3Instance instance, double now, double step, fmi3Boolean final,
                      fmi3Boolean *event, fmi3Boolean *end, fmi3Boolean *early, double *reached) {
    Model *m = instance;
    double *x = m->s.x, h = step / 100, input = m->s.u + 0.5 * m->s.d[0];
    if (fabs(now - m->s.time) > 1e-9) return refuse(m, "a gap in time");
    if (now >= m->s.breaks_at) return refuse(m, "the shaft broke");
    for (int i = 0; i < 100; i++) {
        double a = x[0] + h * (x[1] - x[0]), b = x[1] + h / 2 * (x[1] - x[0] + input);
        x[0] += 2 * h * (b - a);
        x[1] += h * (b - a + input);
    }
    *reached = m->s.time = now + step;
    *event = *end = *early = m->written = 0;
    return fmi3OK;
}

fmi3Status fmi3DeserializeFMUState(fmi3Instance m, const fmi3Byte bytes[], size_t size,
                                   fmi3FMUState *state) {
    if (size != sizeof(State)) return refuse(m, "wrong size");
    *state = memcpy(malloc(size), bytes, size);
    return fmi3OK;
}

fmi3Status fmi3GetFMUState(fmi3Instance m, fmi3FMUState *state) {
    return fmi3DeserializeFMUState(m, (fmi3Byte *)&((Model *)m)->s, sizeof(State), state);
}

fmi3Status fmi3SetFMUState(fmi3Instance m, fmi3FMUState state) {
    ((Model *)m)->s = *(State *)state;
    return fmi3OK;
}

fmi3Status fmi3FreeFMUState(fmi3Instance m, fmi3FMUState *state) {
    free(*state);
    return fmi3OK;
}

fmi3Status fmi3SerializedFMUStateSize(fmi3Instance m, fmi3FMUState state, size_t *size) {
    *size = sizeof(State);
    return fmi3OK;
}

fmi3Status fmi3SerializeFMUState(fmi3Instance m, fmi3FMUState state, fmi3Byte bytes[], size_t size) {
    memcpy(bytes, state, size);
    return fmi3OK;
}
