/* One counter of Nehalem's uncore, set up for an event. */
#pragma once

#include "kernel/borrow.h"
#include "pmu/counters.h"
#include "pmu/uncore.h"
#include "tests/pmu/contrast.h"

/* Its fixed counter ticks. */
extern const struct need need_uncore;

struct uncore_setup {
    unsigned counter;
    u64 select; /* with its enable */
    u64 global; /* likewise */
    u64 start;
};

/* The fixed counter counts its clock, and a general one the reads that miss the L3. */
struct uncore_setup uncore_setup_of(unsigned counter);

/* One run, which leaves the status as it falls; and the least of a few. */
meter uncore_count_once, uncore_count;

/* Work under which every such counter passes UNCORE_PERIOD. */
extern const struct contrast uncore_by_misses;
#define UNCORE_PERIOD 32
