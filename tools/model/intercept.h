/* The instructions that the model answers for. */
#pragma once

#include "kernel_file.h"
#include "step.h"

/* Puts a breakpoint wherever one of them may start, so that none slips by while QEMU runs freely.
 */
void intercept_watch(const struct kernel_file *kernel);

/* Takes a step, of whatever kind. */
void intercept_step(struct step *step);
