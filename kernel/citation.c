#include "kernel/citation.h"

#include "arch/string.h"
#include "kernel/glob.h"
#include "kernel/log.h"

extern const struct unproven unproven_start[], unproven_end[];

static const struct {
    const char *number;
    const char *title;
} sections[] = {
#define SECTION(number, title) {number, title},
#include "kernel/sections.def"
#undef SECTION
};

static const char *title_of(const char *number)
{
    for (size_t i = 0; i < COUNT_OF(sections); i++)
        if (strcmp(sections[i].number, number) == 0)
            return sections[i].title;
    return "";
}

void citation_log(const struct test *test)
{
    const char *title = title_of(test->sdm);

    for (const struct unproven *entry = unproven_start; entry != unproven_end; entry++) {
        if (glob_list_matches(span_of(entry->glob), test->name)) {
            log_comment("this test is unproven, and may itself be wrong: %s", entry->reason);
            break;
        }
    }
    if (strcmp(test->sdm, "-") != 0)
        log_comment("sdm %s%s%s", test->sdm, *title ? " " : "", title);
}
