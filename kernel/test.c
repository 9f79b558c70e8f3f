#include "kernel/test.h"

const char *need_lacking(const struct need *need)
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
    const char *lacking = test->setting ? need_lacking(test->setting->need) : NULL;

    for (size_t i = 0; i < COUNT_OF(test->needs) && !lacking; i++)
        lacking = need_lacking(test->needs[i]);
    return lacking;
}
