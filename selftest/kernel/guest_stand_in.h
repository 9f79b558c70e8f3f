/*
 * twist=stand_in also fakes the monitor trap flag and posted interrupts, with exits that the test
 * does not see.
 */
#pragma once

#include "vmx/entry.h"

/* vmx_enter(), made of calls of the real one. */
vmx_result stand_in_enter(struct guest_registers *registers, bool resume,
                          __typeof__(vmx_enter) *enter);
