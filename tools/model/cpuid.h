/* CPUID: the readings, less the features that neither QEMU nor the model provides. */
#pragma once

#include "base.h"

/* Takes QEMU's answer in `reg` (EAX to EDX), and leaves the model's. */
void cpuid_amend(uint32_t leaf, uint32_t subleaf, uint32_t reg[4]);
