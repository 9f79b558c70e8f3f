/* IA32_DEBUGCTL (SDM 18.5.1). */
#pragma once

#include "base.h"

enum debugctl_bit {
    FREEZE_COUNTERS_ON_PMI = 12,
    FREEZE_WHILE_IN_SMM = 14,
};

extern uint64_t debugctl;
