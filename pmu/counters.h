/* The architectural general-purpose counters (SDM 18.13). */
#pragma once

#include "arch/msr.h"
#include "arch/perfmon.h"

#define IA32_PMC0 0xc1
#define IA32_PERFEVTSEL0 0x186

#define SELECT_USR BIT(16)
#define SELECT_OS BIT(17)
#define SELECT_ENABLE BIT(22)
#define SELECT_CORE_CYCLES 0x003cUL
#define SELECT_INSTRUCTIONS 0x00c0UL

const struct perfmon *pmu_caps(void);

/*
 * Each of these returns the first fault that it met. A counter that has been claimed is stopped
 * and zero, is enabled globally, and gets its old state back when the test ends.
 */
fault_t counter_claim(unsigned counter);
fault_t counter_select(unsigned counter, u64 select);
fault_t counter_read(unsigned counter, u64 *value);
