/*
 * A stop of QEMU takes as long as some million instructions. So the model itself executes the
 * commonest instructions.
 */
#pragma once

#include "instruction.h"
#include "kernel_file.h"

/* Whether QEMU can do without this step. It gets one every so often, for its timers and NMIs. */
bool shortcut_is_safe(void);

/* False if it is none of those. */
bool shortcut_execute(const struct instruction *it);

/* Those that touch memory, and what they must know (shortcut_memory.c). */
bool shortcut_with_memory(const struct instruction *instruction);
void shortcut_know_kernel(const struct kernel_file *file);

/* Call this whenever DR7 may have changed. */
void shortcut_forget(void);
