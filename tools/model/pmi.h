/* The performance-monitoring interrupt, through QEMU's local APIC, and the freeze that goes with
 * it. */
#pragma once

#include "base.h"

void pmi_request(void);

/* Stops what IA32_DEBUGCTL asks to be stopped. */
void pmi_freeze(void);

/* Whether a request has yet to take all its effect. Until then, call pmi_proceed() after each step.
 */
bool pmi_is_under_way(void);
void pmi_proceed(void);
