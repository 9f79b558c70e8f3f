#include "kernel/test.h"

/* The first unmet need of a chain, counted from its root. */
static const char *lacking_in(const struct need *need)
{
    const char *lacking = NULL;

    for (const struct need *done = NULL; done != need && !lacking;) {
        const struct need *next = need;

        while (next->first != done)
            next = next->first;
        if (next->explain)
            lacking = next->explain(next->argument);
        else if (!next->met(next->argument))
            lacking = next->lacking;
        done = next;
    }
    return lacking;
}

const char *test_lacking(const struct test *test)
{
    const char *lacking = NULL;

    for (size_t i = 0; i < COUNT_OF(test->needs) && !lacking; i++)
        lacking = lacking_in(test->needs[i]);
    return lacking;
}
