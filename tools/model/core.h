/*
 * A made-up core that turns instructions into events: it retires two in a cycle, has two levels of
 * cache and predicts branches. Instructions and branches are exact. The rest only move the right
 * way.
 */
#pragma once

#include "step.h"

void core_account(struct step *step);

/* The linear address that last missed the first level. */
extern uint64_t core_last_miss;

/* The cycles so far. */
uint64_t core_clock(void);

/* Work in ring 0 that QEMU knows nothing of. */
void core_invent(unsigned instructions, unsigned branches);

/* Ends the cycle, before the counters are read or changed. */
void core_settle(void);
