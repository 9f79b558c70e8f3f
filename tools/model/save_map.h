/*
 * QEMU saves the state at an SMI in AMD's layout. While the handler runs, the model shows it
 * Intel's (SDM 25.4.1.1), with the fields for a HLT or an I/O instruction that was interrupted.
 */
#pragma once

#include "step.h"

/* Sets breakpoints at the two usual entry points. */
void save_map_watch(void);

/* Call these before and after each step. */
void save_map_notice_entry(void);
void save_map_note_step(const struct step *step);

void save_map_before_rsm(void);
