/* The counters that a processor has: CPUID leaves 0AH and 23H. Pure: it also compiles on the host.
 */
#pragma once

#include "arch/cpuid.h"

#define IA32_PERF_CAPABILITIES 0x345
#define CAPABILITY_SMM_FREEZE BIT(12)
#define CAPABILITY_FULL_WIDTH BIT(13)

/* In the order of CPUID's bits: name, words, unit mask and event select. */
#define ARCHITECTURAL_EVENTS(X) \
    X(CORE_CYCLES, "core cycles", 0x003c) \
    X(INSTRUCTIONS, "instructions", 0x00c0) \
    X(REFERENCE_CYCLES, "reference cycles", 0x013c) \
    X(LLC_REFERENCES, "last-level references", 0x4f2e) \
    X(LLC_MISSES, "last-level misses", 0x412e) \
    X(BRANCHES, "branches", 0x00c4) \
    X(BRANCH_MISSES, "mispredicted branches", 0x00c5) \
    X(SLOTS, "slots", 0x01a4) \
    X(BACKEND_BOUND, "backend-bound slots", 0x02a4) \
    X(BAD_SPECULATION, "slots of bad speculation", 0x0073) \
    X(FRONTEND_BOUND, "frontend-bound slots", 0x019c) \
    X(RETIRING, "retiring slots", 0x02c2) \
    X(LBR_INSERTS, "LBR inserts", 0x01e4)

enum architectural_event {
#define X(name, words, code) EVENT_##name,
    ARCHITECTURAL_EVENTS(X)
#undef X
    ARCHITECTURAL_EVENT_COUNT
};

/* A counter is known by its bit in IA32_PERF_GLOBAL_CTRL, and a set of them is such a mask. */
#define FIXED(number) (32 + (number))
#define COUNTER_LIMIT FIXED(16)
#define ALL_GENERAL BITS(31, 0)
#define ALL_FIXED BITS(COUNTER_LIMIT - 1, FIXED(0))

struct perfmon {
    unsigned version; /* 0 if there are no architectural counters */

    /* As leaf 0AH reports them; for the P6 family and NetBurst, as the manual does. */
    unsigned general_count, general_width;
    unsigned fixed_count, fixed_width;
    u64 basic_counters;
    u32 basic_events;

    bool has_extended_leaf, lists_architectural_pebs;
    u64 listed; /* by leaf 23H where it has a list, else by leaf 0AH */
    u64 hidden; /* what this model is known to have beyond that */
    u32 events; /* a bit for each architectural_event that is available */
    bool any_thread;
    u64 capabilities; /* IA32_PERF_CAPABILITIES, or 0 */
};

struct perfmon perfmon_decode(const struct cpu_source *source);

/* The bits of IA32_PERF_GLOBAL_CTRL for the listed counters. A processor may have more. */
u64 perfmon_global_enables(const struct perfmon *perfmon);
