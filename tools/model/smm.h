/* What system-management mode does to the counters (SDM 18.21), and stray SMIs. */
#pragma once

#include "base.h"

/* The processor has entered it, or left it. */
void smm_cross(bool entered);

/* Call this before each step. With the trait, it now and then plays an SMI. Returns whether it did.
 */
bool smm_maybe_stray(void);
