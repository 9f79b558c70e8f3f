/*
 * The trait `vmx`: as much of VMX as it takes to watch the PMU across entries and exits. A guest is
 * 64-bit code in ring 0 with the host's page tables, segments and IDT. Only RIP, RSP, RFLAGS and
 * the PMU's state are switched, and entries check nearly nothing.
 */
#pragma once

#include "step.h"

/* Whether the two bytes after 0F may be those of a VMX instruction, or of a move with CR4. */
bool vmx_has_opcode(const uint8_t *bytes);

bool vmx_in_guest(void);
bool vmx_in_root(void);

/* If the step is a VMX instruction or causes an exit, takes it. */
bool vmx_takes_step(struct step *step);
