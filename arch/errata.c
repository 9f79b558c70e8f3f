#include "arch/errata.h"

#define ANY_STEPPING 0xffff

/* All are of family 6. */
static const struct {
    enum erratum erratum;
    u8 model;
    u16 steppings;
    const char *name;
} rows[] = {
    /* From the list in Linux's arch/x86/kvm/vmx/vmx.c. */
    {ERRATUM_PREEMPTION_TIMER_RATE, 0x1a, BIT(0) | BIT(1) | BIT(4) | BIT(5), "AAM126, AAJ124"},
    {ERRATUM_PREEMPTION_TIMER_RATE, 0x1e, BIT(5), "AAO95"},
    {ERRATUM_PREEMPTION_TIMER_RATE, 0x25, BIT(2) | BIT(5), "AAU65"},
    {ERRATUM_PREEMPTION_TIMER_RATE, 0x2e, BIT(6), "BA86"},
    {ERRATUM_PREEMPTION_TIMER_RATE, 0x3a, BIT(8), "of the Xeon E3-1220 v2"},

    /* From readings of real processors, and from Linux's arch/x86/events/intel/core.c. */
    {ERRATUM_FIXED_COUNTERS_UNLISTED, 0x0f, ANY_STEPPING, "the note in SDM 18.13.2.1"},
    {ERRATUM_FIXED_COUNTERS_UNLISTED, 0x16, ANY_STEPPING, "the note in SDM 18.13.2.1"},
    {ERRATUM_FIXED_COUNTERS_UNLISTED, 0x1c, ANY_STEPPING, "an Atom 330"},
    {ERRATUM_HYBRID_LISTS_COMMON_COUNTERS, 0x97, ANY_STEPPING, "Alder Lake"},
    {ERRATUM_HYBRID_LISTS_COMMON_COUNTERS, 0x9a, ANY_STEPPING, "Alder Lake"},
    {ERRATUM_HYBRID_LISTS_COMMON_COUNTERS, 0xb7, ANY_STEPPING, "Raptor Lake"},
    {ERRATUM_HYBRID_LISTS_COMMON_COUNTERS, 0xba, ANY_STEPPING, "Raptor Lake"},
    {ERRATUM_HYBRID_LISTS_COMMON_COUNTERS, 0xbf, ANY_STEPPING, "Raptor Lake"},
    {ERRATUM_RESERVED_COUNTER_BITS_IGNORED, 0x0f, ANY_STEPPING, "Merom"},
    {ERRATUM_RESERVED_COUNTER_BITS_IGNORED, 0x16, ANY_STEPPING, "Merom"},
    {ERRATUM_RDPMC_REACHES_THE_L3, 0x1d, ANY_STEPPING, "RDPMC in volume 2B"},
    {ERRATUM_PEBS_INTERRUPT_IS_LATE, 0x0f, ANY_STEPPING, "Core 2"},
    {ERRATUM_PEBS_INTERRUPT_IS_LATE, 0x16, ANY_STEPPING, "Core 2"},
    {ERRATUM_PEBS_INTERRUPT_IS_LATE, 0x17, ANY_STEPPING, "Core 2"},
    {ERRATUM_PEBS_INTERRUPT_IS_LATE, 0x1d, ANY_STEPPING, "Core 2"},
    {ERRATUM_PEBS_STATUS_IS_LOST, 0x0f, ANY_STEPPING, "Merom"},

    /* From the list in Linux's tools/testing/selftests/kvm/lib/x86/pmu.c. */
    {ERRATUM_FAR_TRANSFERS_OVERCOUNT, 0x4d, ANY_STEPPING, "SRF7"},
    {ERRATUM_FAR_TRANSFERS_OVERCOUNT, 0x5f, ANY_STEPPING, "SRF7"},
    {ERRATUM_FAR_TRANSFERS_OVERCOUNT, 0x86, ANY_STEPPING, "SRF7"},
    {ERRATUM_FAR_TRANSFERS_OVERCOUNT, 0xaf, ANY_STEPPING, "SRF7"},
    {ERRATUM_FAR_TRANSFERS_OVERCOUNT, 0xdd, ANY_STEPPING, "SRF7"},
};

const char *erratum_of(const struct cpu_info *cpu, enum erratum erratum)
{
    for (size_t i = 0; i < COUNT_OF(rows) && cpu->intel && cpu->family == 6; i++)
        if (rows[i].erratum == erratum && rows[i].model == cpu->model &&
            rows[i].steppings & BIT(cpu->stepping))
            return rows[i].name;
    return NULL;
}
