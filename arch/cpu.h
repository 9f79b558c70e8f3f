/* The processor that the kernel runs on. */
#pragma once

#include "arch/cpuid.h"

extern const struct cpu_source this_cpu_source;
extern struct cpu_info this_cpu;

/* Sets CR0, CR4 and IA32_EFER as every test finds them. */
void cpu_set_controls(void);

/* Identifies the processor, and then does that. */
void cpu_init(void);

static inline bool cpu_has(enum cpu_feature feature)
{
    return cpu_info_has(&this_cpu, feature);
}

/* The APIC ID that the processor was given at reset, as far as eight bits hold it. */
static inline u32 cpu_initial_apic_id(void)
{
    return cpuid_read(&this_cpu_source, 1, 0, CPUID_EBX) >> 24;
}
