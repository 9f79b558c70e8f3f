/* Where good silicon departs from the manual. */
#pragma once

#include "arch/cpuid.h"

enum erratum {
    ERRATUM_PREEMPTION_TIMER_RATE,   /* the timer does not count at the rate that is enumerated */
    ERRATUM_FIXED_COUNTERS_UNLISTED, /* there are three, whatever leaf 0AH says */
    ERRATUM_HYBRID_LISTS_COMMON_COUNTERS, /* a performance core has 8 and 4 */
    ERRATUM_RESERVED_COUNTER_BITS_IGNORED,
    ERRATUM_RDPMC_REACHES_THE_L3,    /* indexes beyond the core's counters are valid */
    ERRATUM_FAR_TRANSFERS_OVERCOUNT, /* so do VM entries and exits */
    ERRATUM_PEBS_INTERRUPT_IS_LATE,  /* by one record */
    ERRATUM_PEBS_STATUS_IS_LOST,     /* bit 62 is set only if a PMI freezes the counters */
};

/* If this processor has it, Intel's name for it or else our source; otherwise NULL. */
const char *erratum_of(const struct cpu_info *cpu, enum erratum erratum);
