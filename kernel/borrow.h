/* MSRs that a test changes and that the runner does not restore by itself. */
#pragma once

#include "arch/msr.h"

/* Sees to it that the MSR has its present value again when the test ends. */
fault_t msr_preserve(u32 index);

/* Preserves an MSR, and then writes it. */
fault_t msr_borrow(u32 index, u64 value);
