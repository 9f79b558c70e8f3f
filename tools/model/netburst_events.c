/* Which ESCR reaches which counter (table 18-26), and what it passes on (tables ). */
#include "counters.h"
#include "faults.h"
#include "netburst.h"

enum unit {
    BSU = 0x3a0,
    FSB = 0x3a2,
    FIRM = 0x3a4,
    SAAT = 0x3ae,
    CRU_0 = 0x3b8,
    RAT = 0x3bc,
    SSU = 0x3be,
    MS = 0x3c0,
    TBPU = 0x3c2,
    ALF = 0x3ca,
    CRU_2 = 0x3cc,
};

#define TAG_ENABLE 4
#define UOP_TYPE 2
#define TAG_MICRO_OPS 24

/* For each block, by the value of the select field: the first ESCR of the pair. */
static const uint16_t pairs[4][8] = {
    {0x3b2, 0x3b4, 0x3aa, 0x3b6, 0x3ac, 0x3c8, FSB, BSU},
    {MS, 0x3c4, TBPU},
    {0x3a6, FIRM, SAAT, 0x3b0, 0, 0x3a8},
    {0, ALF, RAT, SSU, CRU_0, CRU_2, 0x3e0},
};

static const struct {
    enum unit unit;
    uint8_t select, mask_bit;
    enum event event;
} sources[] = {
    {FSB, 0x13, 0, CORE_CYCLES},      {BSU, 0x0c, 8, LLC_MISSES},
    {TBPU, 0x04, 1, CONDITIONALS},    {TBPU, 0x04, 2, CALLS},
    {MS, 0x09, 1, INSTRUCTIONS},      {FIRM, 0x0e, 15, SCALAR_DOUBLES},
    {SAAT, 0x08, 0, SPLIT_LOADS},     {CRU_0, 0x01, 0, INSTRUCTIONS},
    {CRU_0, 0x02, 0, INSTRUCTIONS},   {CRU_0, 0x03, 0, BRANCH_MISSES},
    {CRU_0, 0x07, 0, INSTRUCTIONS},   {CRU_2, 0x06, 0, UNTAKEN_BRANCHES},
    {CRU_2, 0x06, 2, TAKEN_BRANCHES},
};

uint32_t escr_reached(unsigned counter, unsigned select)
{
    uint32_t first = pairs[counter < 12 ? counter / 4 : 3][select];
    unsigned side = counter < 16 ? counter / 2 % 2 : counter % 2;

    return first && !(first == SSU && side) ? first + side : 0;
}

/* The counters that it, or the other of its pair, can feed. */
static uint64_t counters_of(uint32_t index, bool or_its_twin)
{
    uint64_t set = 0;

    for (unsigned counter = 0; counter < 18; counter++)
        for (unsigned select = 0; select < 8; select++)
            if ((escr_reached(counter, select) | or_its_twin) == (index | or_its_twin))
                set |= bit(counter);
    return set;
}

bool escr_exists(uint32_t index)
{
    return counters_of(index, false) && !(FAULT(ESCR_MISSING) && index == ALF + 1);
}

bool escr_is_shared(uint32_t index)
{
    return (index & ~1U) == FIRM && !FAULT(ALL_EVENTS_HAVE_A_THREAD);
}

static uint64_t value_of(uint32_t index)
{
    return netburst.escr[index - FIRST_ESCR];
}

static unsigned select_of(uint32_t index)
{
    return slice(value_of(index), 25, 6);
}

static uint64_t mask_of(uint32_t index)
{
    return FAULT(EVENT_MASK_IGNORED) ? ones(16) : slice(value_of(index), 9, 16);
}

static uint64_t plain_events(uint32_t index)
{
    uint64_t set = 0;

    for (size_t i = 0; i < LENGTH(sources); i++)
        if (sources[i].unit == (index & ~1U) && sources[i].select == select_of(index) &&
            has(mask_of(index), sources[i].mask_bit))
            set |= bit(sources[i].event);
    return set;
}

static bool is_powered(uint32_t index)
{
    return counters_of(index, true) & netburst.powered;
}

static uint64_t tagged_in_the_front_end(void)
{
    uint64_t set = 0;

    for (uint32_t index = RAT; index <= RAT + 1; index++)
        if (select_of(index) == UOP_TYPE && is_powered(index))
            set |= (has(mask_of(index), 1) ? bit(LOADS) : 0) |
                   (has(mask_of(index), 2) ? bit(STORES) : 0);
    return set;
}

static uint64_t tagged_in_execution(uint64_t wanted)
{
    uint64_t set = 0;

    for (uint32_t index = FIRM; index <= FIRM + 1; index++)
        if (has(value_of(index), TAG_ENABLE) && slice(value_of(index), 5, 4) & wanted &&
            is_powered(index))
            set |= plain_events(index);
    return set;
}

/* Only loads that miss the first level are replayed here. */
static uint64_t tagged_for_replay(void)
{
    bool asked = has(netburst.pebs_enable, TAG_MICRO_OPS) && has(netburst.pebs_enable, 0);

    return asked && has(netburst.matrix, 0) ? bit(LLC_REFERENCES) : 0;
}

uint64_t escr_events(uint32_t index)
{
    enum {
        FRONT_END = 0x08,
        REPLAY = 0x09,
        EXECUTION = 0x0c
    };
    unsigned select = (index & ~1U) == CRU_2 ? select_of(index) : 0;

    if (select != FRONT_END && select != REPLAY && select != EXECUTION)
        return plain_events(index);
    if (FAULT(EVERYTHING_IS_TAGGED))
        return bit(INSTRUCTIONS);
    if (select == EXECUTION)
        return tagged_in_execution(slice(mask_of(index), 0, 4));
    if (!has(mask_of(index), 0))
        return 0;
    return select == FRONT_END ? tagged_in_the_front_end() : tagged_for_replay();
}
