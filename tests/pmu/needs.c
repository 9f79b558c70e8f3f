#include "tests/pmu/needs.h"

static const char *kept(struct text text)
{
    static struct text last;

    last = text;
    return last.chars;
}

const char *version_lacking(u64 least)
{
    return pmu_caps()->version >= least ? NULL : kept(text_of("no version %lu of the PMU", least));
}

const char *event_lacking(u64 event)
{
    return pmu_caps()->events & BIT(event) ? NULL
                                           : kept(text_of("no event for %s", event_name(event)));
}

const char *counter_lacking(u64 counter)
{
    return pmu_counters() & BIT(counter) ? NULL
                                         : kept(text_of("no %s", counter_name(counter).chars));
}

static bool has_any_of(u64 counters)
{
    return pmu_counters() & counters;
}

const struct need need_fixed_counter = {has_any_of, ALL_FIXED, "no fixed counter",
                                        .first = &need_counters};

const struct need need_two_counters = {
    .explain = counter_lacking, .argument = 1, .first = &need_counters};

const struct need need_exact_events = {
    .explain = event_lacking, .argument = EVENT_BRANCHES, .first = NEED_EVENT(INSTRUCTIONS)};
