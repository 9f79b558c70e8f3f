#include "kernel/needs.h"

#include "arch/cpu.h"
#include "kernel/options.h"

bool need_cpu_feature(u64 feature)
{
    return cpu_has(feature);
}

static bool is_intel(u64 unused)
{
    (void)unused;
    return this_cpu.intel;
}

const struct need need_intel = {.met = is_intel, .lacking = "not an Intel processor"};

static bool risks_allowed(u64 unused)
{
    (void)unused;
    return options.risky;
}

const struct need need_risky = {.met = risks_allowed,
                                .lacking = "it may stop the machine, and so needs risky=on"};

static bool smis_allowed(u64 unused)
{
    (void)unused;
    return options.smm;
}

const struct need need_smm = {.met = smis_allowed,
                              .lacking = "it raises an SMI, and so needs smm=on"};
