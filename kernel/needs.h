/* Needs that tests of any area may have. */
#pragma once

#include "kernel/test.h"

/* For struct need: the argument is a cpu_feature. */
bool need_cpu_feature(u64 feature);

/* In NEEDS(): a feature of arch/cpuid.h. */
#define NEED_FEATURE(name) \
    (&(const struct need){need_cpu_feature, CPU_##name, .lacking = "no " #name})

extern const struct need need_intel;

/* The option risky=on: for a shutdown, which a chipset may answer with a reset, and the like. */
extern const struct need need_risky;

/* The option smm=on: nobody knows what a machine's firmware does with an SMI that it did not ask
 * for. */
extern const struct need need_smm;
