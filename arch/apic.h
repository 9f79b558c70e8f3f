/* The local APIC, in the mode that the firmware left it in. */
#pragma once

#include "arch/types.h"

/* Returns false if there is no APIC to be had. */
bool apic_init(void);

/* Masks every local source, zeroes the task priority, and retires all pending interrupts. */
void apic_reset(void);

bool apic_is_x2apic(void);
u32 apic_id(void);
void apic_eoi(void);

/* Sends this processor an interrupt. Call it with interrupts off: it waits until it is pending. */
void apic_raise(unsigned vector);
void apic_raise_nmi(void);

/* Unless VMX operation holds it back, this resets the processor. */
void apic_raise_init(void);

/* The timer counts down at the undivided rate of its clock. */
void apic_timer_start(unsigned vector, u32 ticks, bool periodic);
u32 apic_timer_remaining(void);
void apic_timer_stop(void);
