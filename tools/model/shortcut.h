/*
 * A stop of QEMU takes as long as some million instructions. So the model itself executes the few
 * commonest instructions that touch nothing but registers.
 */
#pragma once

#include "instruction.h"

/* Whether QEMU can do without this step. It gets one every so often, for its timers and NMIs. */
bool shortcut_is_safe(void);

/* False if it is none of those. */
bool shortcut_execute(const struct instruction *it);
