#include "pmu/counters.h"

#include "arch/cpu.h"
#include "kernel/borrow.h"
#include "kernel/header.h"
#include "kernel/log.h"

const struct perfmon *pmu_caps(void)
{
    static struct perfmon caps;
    static bool decoded;

    if (!decoded)
        caps = perfmon_decode(&this_cpu_source);
    decoded = true;
    return &caps;
}

static void describe(void)
{
    const struct perfmon *caps = pmu_caps();

    if (!caps->version)
        log_comment("pmu: none");
    else
        log_comment("pmu: version %u, %u general counters of %u bits, %u fixed of %u bits, "
                    "events %#x",
                    caps->version, caps->general_count, caps->general_width, caps->fixed_count,
                    caps->fixed_width, caps->events);
}

DESCRIBE(pmu, describe);

fault_t counter_claim(unsigned counter)
{
    fault_t fault = msr_borrow(IA32_PERFEVTSEL0 + counter, 0);
    u64 enables = 0;

    if (!fault)
        fault = msr_borrow(IA32_PMC0 + counter, 0);
    if (fault || pmu_caps()->version < 2)
        return fault;
    fault = try_rdmsr(IA32_PERF_GLOBAL_CTRL, &enables);
    return fault ? fault : msr_borrow(IA32_PERF_GLOBAL_CTRL, enables | BIT(counter));
}

fault_t counter_select(unsigned counter, u64 select)
{
    return try_wrmsr(IA32_PERFEVTSEL0 + counter, select);
}

fault_t counter_read(unsigned counter, u64 *value)
{
    return try_rdmsr(IA32_PMC0 + counter, value);
}
