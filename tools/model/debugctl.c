#include "debugctl.h"

#include "msr.h"
#include "part.h"

#define DEBUGCTL 0x1d9

uint64_t debugctl;

static void store(unsigned slot, uint64_t value)
{
    (void)slot;
    debugctl = value;
}

struct msr debugctl_msr(uint32_t index)
{
    uint64_t bits = ones(2) | ones(7) << 6 |
                    (has(part.capabilities, CAN_FREEZE_IN_SMM) ? bit(FREEZE_WHILE_IN_SMM) : 0);

    if (index != DEBUGCTL)
        return FOREIGN_MSR;
    return (struct msr){MSR_PRESENT, debugctl, .refused = ~bits, .store = store};
}
