/*
 * twist=stand_in fakes BTF and bus-lock detection, just well enough to let the tests
 * that skip on every target run to their end. That shows their code to work, and proves no rule.
 */
#pragma once

#include "arch/mode.h"

void stand_in_start(enum mode mode, struct trap_frame *frame);

/* Whether a #DB is one that the faked hardware would not have raised. */
bool stand_in_swallows(struct trap_frame *frame);
