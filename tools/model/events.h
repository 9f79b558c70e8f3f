/* The events of appendix A that belong to one family, and Nehalem's off-core response (18.17.1.3).
 */
#pragma once

#include "counters.h"

/* NO_EVENT if this family does not have it on that counter. */
enum event family_event_of(uint16_t code, unsigned counter);
