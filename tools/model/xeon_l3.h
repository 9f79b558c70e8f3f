/* The counters of the L3 and the bus in the Xeon MP, 7100 and 7400 (SDM 18.23, 18.24). */
#pragma once

#include "base.h"

/* False if the index names none of them. */
bool xeon_l3_rdpmc(uint32_t index, uint64_t *value);
