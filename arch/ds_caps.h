/* What a processor's debug store can do: BTS and PEBS. Pure: it also compiles on the host. */
#pragma once

#include "arch/cpuid.h"

#define IA32_MISC_ENABLE 0x1a0
#define FIRST_ADAPTIVE_FORMAT 4

/* An event that works with PEBS, and the general counters on which it does; none if it is unknown.
 */
struct precise_event {
    u16 select;
    u32 counters;
};

struct ds_caps {
    bool bts;
    bool bts_by_ring;

    bool pebs;
    bool architectural_pebs; /* which does not use the debug store */
    unsigned format;
    unsigned record_size; /* with no adaptive group */
    bool trap_like;
    bool adaptive;

    struct precise_event instructions, branches, mispredictions, slow_loads;
    bool load_source_needs_help; /* it is wrong without a second event */
};

struct ds_caps ds_decode(const struct cpu_source *source);
