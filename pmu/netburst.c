#include "pmu/netburst.h"

#include "arch/cpu.h"
#include "arch/ds_caps.h"
#include "kernel/borrow.h"

#define MISC_COUNTERS_AVAILABLE BIT(7)
#define LEAF_CACHES 4
#define HAS_LOGICAL_COUNT BIT(28)

const struct escr_pair_info escr_pairs[] = {
#define X(name, msr, select, block) {#name, msr, select, BLOCK_##block},
    ESCR_PAIRS(X)
#undef X
};

bool netburst_has_counters(void)
{
    return rdmsr_or_zero(IA32_MISC_ENABLE) & MISC_COUNTERS_AVAILABLE;
}

bool netburst_has_threads(void)
{
    const struct cpu_source *source = &this_cpu_source;
    unsigned logical = field_of(cpuid_read(source, 1, 0, CPUID_EBX), BITS(23, 16));
    unsigned cores = field_of(cpuid_read(source, LEAF_CACHES, 0, CPUID_EAX), BITS(31, 26)) + 1;

    return cpuid_read(source, 1, 0, CPUID_EDX) & HAS_LOGICAL_COUNT && logical > cores;
}

unsigned netburst_thread(void)
{
    static unsigned plus_one;

    if (!plus_one)
        plus_one = 1 + (netburst_has_threads() && cpu_initial_apic_id() & 1);
    return plus_one - 1;
}

u32 escr_for(enum escr_pair pair, unsigned counter)
{
    return escr_pairs[pair].msr + (SECOND_SIDE >> counter & 1);
}

u64 escr_value(struct netburst_event event)
{
    return with_field(with_field(0, ESCR_EVENT, event.select), ESCR_MASK, event.mask);
}

u64 cccr_value(enum escr_pair pair)
{
    return with_field(CCCR_ACTIVE_THREADS, CCCR_SELECT, escr_pairs[pair].select);
}

fault_t netburst_claim(void)
{
    for (unsigned counter = 0; counter < NETBURST_COUNTERS; counter++) {
        u64 control;
        fault_t fault = try_rdmsr(MSR_CCCR(counter), &control);

        if (!fault && control & (CCCR_ENABLE | CCCR_CASCADE | CCCR_EXTENDED_CASCADE))
            fault = msr_borrow(MSR_CCCR(counter), 0);
        if (fault)
            return fault;
    }
    return NO_FAULT;
}
