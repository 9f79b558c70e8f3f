#include "arch/fault.h"

static const struct {
    const char *name;
    bool has_code;
} exceptions[VECTOR_FIRST_INTERRUPT] = {
#define X(name, number, has_code) [number] = {#name, has_code},
    EXCEPTIONS(X)
#undef X
};

const char *exception_name(unsigned vector)
{
    return vector < COUNT_OF(exceptions) ? exceptions[vector].name : NULL;
}

bool exception_has_code(unsigned vector)
{
    return vector < COUNT_OF(exceptions) && exceptions[vector].has_code;
}
