/* Channel 0 of the 8254 interval timer, as a one-shot on ISA interrupt 0. */
#pragma once

#include "arch/types.h"

#define PIT_HZ 1193182UL
#define PIT_LONGEST 0xffff

void pit_start(u16 ticks);
void pit_stop(void);
bool pit_expired(void);

/* The count, which keeps falling and wraps after the shot. */
u16 pit_count(void);
