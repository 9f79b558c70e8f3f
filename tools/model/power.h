/* What goes by real time, and by how much of it is spent in HLT: APERF, MPERF and energy. */
#pragma once

#include "step.h"

/* Takes the step of a HLT, which lasts until the processor wakes. */
void power_halt(struct step *step);

bool has_aperf(void);

/* The rate to announce for the time-stamp counter. */
uint64_t nominal_khz(void);
