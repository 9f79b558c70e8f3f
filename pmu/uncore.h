/* Counters outside the core: Nehalem's (SDM 18.17.1.3, 18.17.2), and the L3's of some Xeons. */
#pragma once

#include "arch/types.h"

#define MSR_OFFCORE_RSP_0 0x1a6
#define SELECT_OFFCORE_RESPONSE 0x01b7
#define OFFCORE_DATA_READS (BIT(0) | BIT(4))
#define OFFCORE_WRITE_BACKS BIT(3)
#define OFFCORE_L3_HITS BITS(10, 8)
#define OFFCORE_L3_MISSES BITS(15, 12)

/* Table B-5 of 2008 has the counters and their selects the other way round; later editions do not.
 */
#define MSR_UNCORE_GLOBAL_CTRL 0x391
#define MSR_UNCORE_GLOBAL_STATUS 0x392
#define MSR_UNCORE_GLOBAL_OVF_CTRL 0x393
#define MSR_UNCORE_MATCH 0x396

/* A counter is known by its bit in the global registers. */
#define UNCORE_FIXED 32
#define UNCORE_GENERAL BITS(7, 0)
#define UNCORE_ALL (UNCORE_GENERAL | BIT(UNCORE_FIXED))
#define UNCORE_WIDTH 48
#define MSR_UNCORE_COUNTER(counter) ((counter) == UNCORE_FIXED ? 0x394 : 0x3b0 + (counter))
#define MSR_UNCORE_SELECT(counter) ((counter) == UNCORE_FIXED ? 0x395 : 0x3c0 + (counter))

/* The other bits of a general counter's select are those of pmu/counters.h. */
#define UNCORE_RESET_OCCUPANCY BIT(17)
#define UNCORE_FIXED_ENABLE BIT(0)
#define UNCORE_FIXED_INTERRUPT BIT(2)

#define UNCORE_PMI_CORES BITS(51, 48)
#define UNCORE_FREEZE BIT(63)
#define UNCORE_STATUS_PMI BIT(61)
#define UNCORE_STATUS_CHANGED BIT(63)

#define UNCORE_READS_TRACKED 0x0103
#define UNCORE_L3_MISSES 0x0203
#define UNCORE_LOCAL_READS 0x1020
#define UNCORE_LOCAL_MATCHES 0x0435

#define MATCH_ADDRESS BITS(39, 3)
#define MATCH_OPCODE BITS(43, 40)
#define MATCH_BY_BOTH BIT(61)
#define MATCH_BY_OPCODE BIT(62)
#define MATCH_BY_ADDRESS BIT(63)

/* SDM 18.23, 18.24. Each of the eight has its count in the low half, and its event in the high. */
#define L3_COUNTERS 8
#define MSR_L3_COUNTER(counter) (0x107cc + (counter))
#define MSR_L3_GLOBAL_CTL 0x107d8
#define L3_QUEUE_COUNTERS BITS(1, 0)
#define L3_SNOOP_COUNTERS BITS(3, 2)
#define L3_BUS_COUNTERS BITS(7, 4)
#define L3_LATENCY_CONTROL 6
#define L3_LATENCY_COUNT 7

#define L3_AGENTS_OF_7100 BITS(35, 32)
#define L3_AGENTS_OF_7400 BITS(34, 32)
#define L3_DEMAND_AND_PREFETCH BITS(37, 36)
#define L3_ANY_TRANSACTION BITS(53, 38) /* of any type, snoop result and state */
#define L3_BUS_EVENT BIT(58)
#define L3_BUS_QUEUE_EMPTY BIT(47)
#define L3_BUS_QUEUE_ACTIVE BIT(49)
#define L3_BUS_OWN_TRANSACTIONS BITS(40, 32)
#define L3_SATURATE BIT(59)

/* The text says bit 26 and the figure bit 58, which is bit 26 of the high half. */
#define L3_LATENCY_ENABLE BIT(58)

#define L3_FREEZE BIT(0)
#define L3_UNFREEZE BIT(1)
#define L3_RESET BIT(2)
#define L3_SELECTED(counter) BIT(16 + (counter))
#define L3_OVERFLOWED(counter) BIT(48 + (counter))
