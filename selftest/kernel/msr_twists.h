/* Broken MSRs, and a counter for each processor where there is none. */
#pragma once

#include "arch/fault.h"

fault_t twisted_rdmsr(fault_t (*real)(u32, u64 *), u32 index, u64 *value);
fault_t twisted_wrmsr(fault_t (*real)(u32, u64), u32 index, u64 value);
