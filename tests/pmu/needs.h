/* What tests of the counters need. Each of these includes need_counters. */
#pragma once

#include "kernel/test.h"
#include "pmu/counters.h"

/* The first counter counts; and beyond that, every register that is listed exists. */
extern const struct need need_counting, need_counters;

extern const struct need need_fixed_counter, need_two_counters, need_exact_events;

#define PMU_NEED(function, value) \
    (&(const struct need){.explain = (function), .argument = (value), .first = &need_counters})
#define NEED_VERSION(least) PMU_NEED(version_lacking, least)
#define NEED_EVENT(name) PMU_NEED(event_lacking, EVENT_##name)
#define NEED_COUNTER(counter) PMU_NEED(counter_lacking, counter)

const char *version_lacking(u64 least);
const char *event_lacking(u64 event);
const char *counter_lacking(u64 counter);
