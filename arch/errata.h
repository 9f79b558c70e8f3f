/* Where good silicon departs from the manual, by its maker's own account. */
#pragma once

#include "arch/cpuid.h"

enum erratum {
    ERRATUM_PREEMPTION_TIMER_RATE, /* the timer does not count at the rate that is enumerated */
};

/* The name of Intel's erratum if this processor has it, or NULL. */
const char *erratum_of(const struct cpu_info *cpu, enum erratum erratum);
