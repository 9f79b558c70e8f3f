/* MSRs that a test changes and that the runner does not restore by itself. */
#pragma once

#include "arch/msr.h"
#include "kernel/check.h"

/* Sees to it that the MSR has its present value again when the test ends. */
fault_t msr_preserve(u32 index);

/* Preserves an MSR, and then writes it. */
fault_t msr_borrow(u32 index, u64 value);

/* Likewise, but a fault ends the test as failed. */
#define MSR_SET(index, value) msr_set(HERE, index, value)
void msr_set(struct check_site site, u32 index, u64 value);

/* Reads an MSR that must be there. */
#define MSR_GET(index) msr_get(HERE, index)
u64 msr_get(struct check_site site, u32 index);
