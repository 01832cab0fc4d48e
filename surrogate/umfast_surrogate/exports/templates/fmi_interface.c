/* The FMI 2.0 interface, for model exchange and co-simulation, of a surrogate. That has no states and no events.
 * The standard's types are written as the plain C types that they are, so this needs none of its headers. */
#include <stdlib.h>
#include <string.h>

#include "surrogate.c"

#if defined(FMI2_FUNCTION_PREFIX)
#define JOINED(prefix, name) prefix##name
#define PREFIXED(prefix, name) JOINED(prefix, name)
#define NAMED(name) PREFIXED(FMI2_FUNCTION_PREFIX, name)
#else
#define NAMED(name) name
#endif
#if defined(_WIN32)
#define FMI(type, name) __declspec(dllexport) type NAMED(name)
#else
#define FMI(type, name) type NAMED(name)
#endif

enum { INPUTS = {{ inputs | length }}, OUTPUTS = {{ errors | length }} };
enum { OK = 0, WARNING = 1, DISCARD = 2, FAILED = 3 };

typedef void (*Logger)(void *, const char *, int, const char *, const char *, ...);
typedef struct { Logger logger; void (*others[3])(void); void *environment; } Callbacks;
typedef struct { int flags[5]; double next_time; } EventInfo;
typedef struct {
    double values[INPUTS + OUTPUTS], jacobian[OUTPUTS * INPUTS];
    int has_outputs, has_jacobian;
    Callbacks callbacks;
} Instance;

static const double start[INPUTS] = { {{- inputs | map(attribute="middle") | join(", ") -}} };

static int status_of(const Instance *instance, int is_outside)
{
    const Callbacks *callbacks = &instance->callbacks;
    if (is_outside && callbacks->logger)
        callbacks->logger(callbacks->environment, "{{ prefix }}", WARNING, "logStatusWarning", "An input is outside its range.");
    return is_outside ? WARNING : OK;
}

FMI(const char *, fmi2GetTypesPlatform)(void) { return "default"; }
FMI(const char *, fmi2GetVersion)(void) { return "2.0"; }

FMI(int, fmi2Reset)(Instance *instance)
{
    memcpy(instance->values, start, sizeof start);
    instance->has_outputs = instance->has_jacobian = 0;
    return OK;
}

FMI(Instance *, fmi2Instantiate)(const char *name, int type, const char *guid, const char *resources,
                                 const Callbacks *callbacks, int visible, int logging)
{
    Instance *instance = guid && !strcmp(guid, "{{ guid }}") ? calloc(1, sizeof *instance) : NULL;
    (void)name, (void)type, (void)resources, (void)visible, (void)logging;
    if (instance && callbacks) instance->callbacks = *callbacks;
    if (instance) NAMED(fmi2Reset)(instance);
    return instance;
}

FMI(void, fmi2FreeInstance)(Instance *instance) { free(instance); }

FMI(int, fmi2SetReal)(Instance *instance, const unsigned *references, size_t count, const double *values)
{
    instance->has_outputs = instance->has_jacobian = 0;
    for (size_t k = 0; k < count; k++) {
        if (references[k] >= INPUTS) return FAILED;
        instance->values[references[k]] = values[k];
    }
    return OK;
}

FMI(int, fmi2GetReal)(Instance *instance, const unsigned *references, size_t count, double *values)
{
    int is_outside = 0;
    if (!instance->has_outputs) is_outside = {{ prefix }}_evaluate(instance->values, instance->values + INPUTS);
    instance->has_outputs = 1;
    for (size_t k = 0; k < count; k++) {
        if (references[k] >= INPUTS + OUTPUTS) return FAILED;
        values[k] = instance->values[references[k]];
    }
    return status_of(instance, is_outside);
}

FMI(int, fmi2GetDirectionalDerivative)(Instance *instance, const unsigned *outputs, size_t rows, const unsigned *inputs,
                                       size_t columns, const double *direction, double *changes)
{
    int is_outside = 0;
    if (!instance->has_jacobian) is_outside = {{ prefix }}_jacobian(instance->values, instance->jacobian);
    instance->has_jacobian = 1;
    for (size_t k = 0; k < rows; k++) {
        changes[k] = 0.0;
        for (size_t j = 0; j < columns; j++) {
            if (outputs[k] < INPUTS || outputs[k] >= INPUTS + OUTPUTS || inputs[j] >= INPUTS) return FAILED;
            changes[k] += instance->jacobian[(size_t)(outputs[k] - INPUTS) * INPUTS + inputs[j]] * direction[j];
        }
    }
    return status_of(instance, is_outside);
}

FMI(int, fmi2NewDiscreteStates)(Instance *instance, EventInfo *info)
{
    (void)instance;
    memset(info, 0, sizeof *info);
    return OK;
}

FMI(int, fmi2CompletedIntegratorStep)(Instance *instance, int is_final, int *has_event, int *ends)
{
    (void)instance, (void)is_final;
    *has_event = *ends = 0;
    return OK;
}

/* The standard's other functions have nothing to do here. */
{% set references = ["const unsigned *", "size_t"] %}
{% for names, types, status in [
    ("EnterInitializationMode ExitInitializationMode Terminate EnterEventMode EnterContinuousTimeMode", [], "OK"),
    ("SetDebugLogging", ["int", "size_t", "const char *const *"], "OK"),
    ("SetupExperiment", ["int", "double", "double", "int", "double"], "OK"),
    ("SetTime", ["double"], "OK"),
    ("DoStep", ["double", "double", "int"], "OK"),
    ("SetContinuousStates GetContinuousStates GetNominalsOfContinuousStates GetDerivatives GetEventIndicators", ["void *", "size_t"], "OK"),
    ("GetInteger GetBoolean GetString SetInteger SetBoolean SetString", references + ["void *"], "b ? FAILED : OK"),
    ("SetRealInputDerivatives GetRealOutputDerivatives", references + ["const int *", "void *"], "FAILED"),
    ("GetFMUstate SetFMUstate FreeFMUstate", ["void *"], "FAILED"),
    ("SerializedFMUstateSize", ["void *", "size_t *"], "FAILED"),
    ("SerializeFMUstate", ["void *", "char *", "size_t"], "FAILED"),
    ("DeSerializeFMUstate", ["const char *", "size_t", "void *"], "FAILED"),
    ("CancelStep", [], "FAILED"),
    ("GetStatus GetRealStatus GetIntegerStatus GetBooleanStatus GetStringStatus", ["int", "void *"], "DISCARD"),
] %}
{% for name in names.split() %}
FMI(int, fmi2{{ name }})(Instance *instance{% for type in types %}, {{ type }} {{ "abcde"[loop.index0] }}{% endfor %}) { (void)instance{% for type in types %}, (void){{ "abcde"[loop.index0] }}{% endfor %}; return {{ status }}; }
{% endfor %}
{% endfor %}
