#include "arch/errata.h"

/* All are of family 6. The source of these rows is the list in Linux's arch/x86/kvm/vmx/vmx.c. */
static const struct {
    enum erratum erratum;
    u8 model;
    u16 steppings;
    const char *name;
} rows[] = {
    {ERRATUM_PREEMPTION_TIMER_RATE, 0x1a, BIT(0) | BIT(1) | BIT(4) | BIT(5), "AAM126, AAJ124"},
    {ERRATUM_PREEMPTION_TIMER_RATE, 0x1e, BIT(5), "AAO95"},
    {ERRATUM_PREEMPTION_TIMER_RATE, 0x25, BIT(2) | BIT(5), "AAU65"},
    {ERRATUM_PREEMPTION_TIMER_RATE, 0x2e, BIT(6), "BA86"},
    {ERRATUM_PREEMPTION_TIMER_RATE, 0x3a, BIT(8), "of the Xeon E3-1220 v2"},
};

const char *erratum_of(const struct cpu_info *cpu, enum erratum erratum)
{
    for (size_t i = 0; i < COUNT_OF(rows) && cpu->intel && cpu->family == 6; i++)
        if (rows[i].erratum == erratum && rows[i].model == cpu->model &&
            rows[i].steppings & BIT(cpu->stepping))
            return rows[i].name;
    return NULL;
}
