/* Failing the running test from inside a trap, with a register dump. */
#pragma once

#include "arch/trap.h"

_Noreturn void crash_unexpected(const struct trap_frame *frame);
_Noreturn void crash_hang(const struct trap_frame *frame, u64 timeout_ms);

/* On the second processor, when the test has ended on the first. */
_Noreturn void crash_recalled(const struct trap_frame *frame);
