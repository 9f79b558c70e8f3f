/* NetBurst's counters (SDM 18.18 to 18.20). The one processor is thread 0, and thread 1 is halted.
 */
#pragma once

#include "step.h"

/* False if the index names none of them. */
bool netburst_rdpmc(uint32_t index, uint64_t *value);

/* After a step: writes the PEBS record that it has triggered. */
void netburst_assist(const struct step *step);

/* For netburst_events.c: the ESCRs and the MSRs for tagging. */

#define FIRST_ESCR 0x3a0
#define LAST_ESCR 0x3e1

struct netburst {
    uint64_t escr[LAST_ESCR - FIRST_ESCR + 1];
    uint64_t powered; /* the counters that are enabled */
    uint64_t pebs_enable, matrix;
};

extern struct netburst netburst;

bool escr_exists(uint32_t index);

/* The ESCR that a counter gets for a value of its CCCR's select field, or 0. */
uint32_t escr_reached(unsigned counter, unsigned select);

/* The events that an ESCR passes on, as a set; and whether they belong to no thread. */
uint64_t escr_events(uint32_t index);
bool escr_is_shared(uint32_t index);
