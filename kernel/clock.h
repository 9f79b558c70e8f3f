/* Time, from the time-stamp counter. */
#pragma once

#include "kernel/acpi.h"

/* Measures the counter against the ACPI timer, the HPET or the PIT: the first one that ticks. */
void clock_init(const struct acpi *acpi);

/* The timer that it was measured against. With none, the rate is a guess. */
const char *clock_reference(void);
u64 clock_khz(void);

/* Microseconds since clock_init(). */
u64 clock_us(void);
void clock_delay_us(u64 duration);

/* How far the local APIC's timer counts in a time. */
u32 clock_apic_ticks(u64 duration_us);
