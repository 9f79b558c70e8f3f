/* The virtual-APIC page, and the descriptor of posted interrupts. */
#pragma once

#include "arch/apic.h"

#define PRIORITY_CLASS BITS(7, 4)

/* GUEST_INTERRUPT_STATUS. */
#define STATUS_REQUESTED BITS(7, 0)
#define STATUS_IN_SERVICE BITS(15, 8)

struct virtual_apic {
    struct {
        u32 value;
        u32 high; /* with x2APIC mode */
        u64 unused;
    } reg[PAGE_SIZE / APIC_OFFSET(1)];
};

/* `first` is APIC_IRR or APIC_ISR. */
static inline bool virtual_apic_has(const volatile struct virtual_apic *apic, unsigned first,
                                    unsigned vector)
{
    return apic->reg[first + vector / 32].value & BIT(vector % 32);
}

static inline void virtual_apic_set(volatile struct virtual_apic *apic, unsigned first,
                                    unsigned vector)
{
    apic->reg[first + vector / 32].value |= BIT(vector % 32);
}

struct posted_interrupts {
    _Atomic u64 requests[VECTOR_COUNT / 64];
    _Atomic u64 control;
    u64 available[3];
};

#define POSTED_OUTSTANDING BIT(0)
