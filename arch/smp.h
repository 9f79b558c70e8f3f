/* Starting a second processor. One runs at a time, beside the boot processor. */
#pragma once

#include "arch/types.h"

/*
 * Returns the signal that makes a processor which waits for SIPI call `entry`: in 64-bit mode, on
 * STACK_SECOND_CPU, with the kernel's page tables, IDT and control registers, and a quiet APIC.
 */
u32 smp_prepare(void (*entry)(void));

/* Whether the caller runs on that processor. */
bool smp_is_second(void);
