/* IA32_DEBUGCTL (SDM 18.5.1, 18.7.2), and the control that turns split locks into faults. */
#pragma once

#include "arch/msr.h"

#define DEBUGCTL_BTF BIT(1)
#define DEBUGCTL_BUS_LOCK_DETECT BIT(2)
#define DEBUGCTL_FREEZE_LBR BIT(11)
#define DEBUGCTL_FREEZE_COUNTERS BIT(12)
#define DEBUGCTL_UNCORE_PMI BIT(13)
#define DEBUGCTL_FREEZE_IN_SMM BIT(14)

/* No processor has given these a meaning. */
#define DEBUGCTL_RESERVED BITS(63, 16)

/* Nor these, below them. */
#define DEBUGCTL_GAPS BITS(5, 3)
#define DEBUGCTL_GAPS_OF_NETBURST BITS(15, 7)

#define MSR_MEMORY_CTRL 0x33
#define MEMORY_CTRL_SPLIT_LOCK_AC BIT(29)

static inline fault_t debugctl_write(u64 value)
{
    return try_wrmsr(IA32_DEBUGCTL, value);
}

/* 0 if the register is missing. */
static inline u64 debugctl_read(void)
{
    return rdmsr_or_zero(IA32_DEBUGCTL);
}

static inline bool split_locks_fault(void)
{
    u64 value;

    return try_rdmsr(MSR_MEMORY_CTRL, &value) == NO_FAULT && value & MEMORY_CTRL_SPLIT_LOCK_AC;
}
