/* CPUID leaf 0AH, which lists the architectural counters. Pure: it also compiles on the host. */
#pragma once

#include "arch/cpuid.h"

/* In the order of the leaf's EBX bits. */
enum architectural_event {
    EVENT_CORE_CYCLES,
    EVENT_INSTRUCTIONS,
};

struct perfmon {
    unsigned version; /* 0 if there are no architectural counters */
    unsigned general_count;
    unsigned general_width;
    unsigned fixed_count;
    unsigned fixed_width;
    u32 events; /* a bit for each architectural_event that is available */
};

struct perfmon perfmon_decode(const struct cpu_source *source);

/* The bits of IA32_PERF_GLOBAL_CTRL for the listed counters. A processor may have more. */
u64 perfmon_global_enables(const struct perfmon *perfmon);
