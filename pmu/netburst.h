/* The 18 counters of NetBurst, and the ESCRs that feed them (SDM 18.18, 18.19, A.7). */
#pragma once

#include "arch/msr.h"

#define NETBURST_COUNTERS 18
#define NETBURST_WIDTH 40
#define MSR_COUNTER(counter) (0x300 + (counter))
#define MSR_CCCR(counter) (0x360 + (counter))
#define MSR_PEBS_MATRIX_VERT 0x3f2
#define RDPMC_FAST BIT(31)

/* The blocks, as sets of counters. */
#define BLOCK_BPU BITS(3, 0)
#define BLOCK_MS BITS(7, 4)
#define BLOCK_FLAME BITS(11, 8)
#define BLOCK_IQ BITS(17, 12)

/* These take the second ESCR of each pair. */
#define SECOND_SIDE 0x2ccccUL

#define ESCR_USR(thread) BIT(2 - 2 * (thread))
#define ESCR_OS(thread) BIT(3 - 2 * (thread))
#define ESCR_RINGS(thread) (ESCR_USR(thread) | ESCR_OS(thread))
#define ESCR_TAG_ENABLE BIT(4)
#define ESCR_TAG(value) ((u64)(value) << 5)
#define ESCR_MASK BITS(24, 9)
#define ESCR_EVENT BITS(30, 25)
#define ESCR_RESERVED BIT(31)

#define CCCR_EXTENDED_CASCADE BIT(11)
#define CCCR_ENABLE BIT(12)
#define CCCR_SELECT BITS(15, 13)
#define CCCR_ACTIVE_THREADS BITS(17, 16)
#define CCCR_COMPARE BIT(18)
#define CCCR_COMPLEMENT BIT(19)
#define CCCR_THRESHOLD(value) ((u64)(value) << 20)
#define CCCR_EDGE BIT(24)
#define CCCR_FORCE_OVERFLOW BIT(25)
#define CCCR_PMI(thread) BIT(26 + (thread))
#define CCCR_CASCADE BIT(30)
#define CCCR_OVERFLOW BIT(31)

enum active_threads {
    ACTIVE_NONE,
    ACTIVE_SINGLE,
    ACTIVE_BOTH,
    ACTIVE_ANY
};

/* In IA32_PEBS_ENABLE and MSR_PEBS_MATRIX_VERT. */
#define REPLAY_FIRST_LEVEL_MISS BIT(0)
#define REPLAY_TAGGING BIT(24)
#define PEBS_FOR_THIS_THREAD BIT(25)
#define REPLAY_OF_LOADS BIT(0)
#define PEBS_COUNTER(thread) (16 + (thread))

/*
 * Name, first MSR of the pair, number in the CCCR, block. MSR_SSU_ESCR0 has no second, and the IQ
 * pair is on no 64-bit model.
 */
#define ESCR_PAIRS(X) \
    X(BSU, 0x3a0, 7, BPU) \
    X(FSB, 0x3a2, 6, BPU) \
    X(MOB, 0x3aa, 2, BPU) \
    X(PMH, 0x3ac, 4, BPU) \
    X(BPU, 0x3b2, 0, BPU) \
    X(IS, 0x3b4, 1, BPU) \
    X(ITLB, 0x3b6, 3, BPU) \
    X(IX, 0x3c8, 5, BPU) \
    X(MS, 0x3c0, 0, MS) \
    X(TBPU, 0x3c2, 2, MS) \
    X(TC, 0x3c4, 1, MS) \
    X(FIRM, 0x3a4, 1, FLAME) \
    X(FLAME, 0x3a6, 0, FLAME) \
    X(DAC, 0x3a8, 5, FLAME) \
    X(SAAT, 0x3ae, 2, FLAME) \
    X(U2L, 0x3b0, 3, FLAME) \
    X(CRU, 0x3b8, 4, IQ) \
    X(CRU2, 0x3cc, 5, IQ) \
    X(CRU4, 0x3e0, 6, IQ) \
    X(RAT, 0x3bc, 2, IQ) \
    X(SSU, 0x3be, 3, IQ) \
    X(ALF, 0x3ca, 1, IQ)

enum escr_pair {
#define X(name, msr, select, block) ESCR_##name,
    ESCR_PAIRS(X)
#undef X
    ESCR_PAIR_COUNT
};

extern const struct escr_pair_info {
    const char *name;
    u32 msr;
    unsigned select;
    u64 counters;
} escr_pairs[ESCR_PAIR_COUNT];

struct netburst_event {
    enum escr_pair pair;
    u8 select;
    u16 mask;
};

/* clang-format off */
#define RUNNING_CYCLES {ESCR_FSB, 0x13, 0x1}
#define SECOND_LEVEL_MISSES {ESCR_BSU, 0x0c, 0x100}
#define RETIRED_CONDITIONALS {ESCR_TBPU, 0x04, 0x2}
#define RETIRED_CALLS {ESCR_TBPU, 0x04, 0x4}
#define QUEUED_MICRO_OPS {ESCR_MS, 0x09, 0x7}
#define SCALAR_DOUBLES {ESCR_FIRM, 0x0e, 0x8000}
#define SPLIT_LOADS {ESCR_SAAT, 0x08, 0x1}
#define RETIRED_INSTRUCTIONS {ESCR_CRU, 0x02, 0x3}
#define RETIRED_MICRO_OPS {ESCR_CRU, 0x01, 0x1}
#define RETIRED_MISPREDICTIONS {ESCR_CRU, 0x03, 0x1}
#define COMPLETED_INSTRUCTIONS {ESCR_CRU, 0x07, 0x1}
#define TAKEN_BRANCHES {ESCR_CRU2, 0x06, 0xc}
#define UNTAKEN_BRANCHES {ESCR_CRU2, 0x06, 0x3}
#define FRONT_END_TAGGED {ESCR_CRU2, 0x08, 0x1}
#define EXECUTION_TAGGED(tags) {ESCR_CRU2, 0x0c, tags}
#define REPLAY_TAGGED {ESCR_CRU2, 0x09, 0x1}
#define TAG_LOADS {ESCR_RAT, 0x02, 0x2}
#define TAG_STORES {ESCR_RAT, 0x02, 0x4}
/* clang-format on */

/* What IA32_MISC_ENABLE says of the counters. */
bool netburst_has_counters(void);

/* Whether a core has two threads, and which one this is. */
bool netburst_has_threads(void);
unsigned netburst_thread(void);

/* The ESCR of a pair that can feed a counter. */
u32 escr_for(enum escr_pair pair, unsigned counter);

/* These have no ring flags, and no enable. */
u64 escr_value(struct netburst_event event);
u64 cccr_value(enum escr_pair pair);

/* Stops all counters until the test ends. Returns the first fault. */
fault_t netburst_claim(void);
