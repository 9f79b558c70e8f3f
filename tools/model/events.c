#include "events.h"

#include "faults.h"
#include "msr.h"
#include "part.h"

#define OFFCORE_RSP_0 0x1a6
#define OFFCORE_RESPONSE 0x01b7
#define DEMAND_DATA_READS 0
#define LOCAL_DRAM 14

/* A micro-op is taken for an instruction. */
static const struct {
    enum family family;
    unsigned code;
    enum event event;
    unsigned only_on; /* counters; 0 for all */
} events[] = {
    {CORE_2, 0x0012, MULTIPLIES, 2},      {CORE_2, 0x0013, DIVIDES, 2},
    {CORE_2, 0x0092, CALLS, 0},           {CORE_2, 0x01c0, LOADS, 0},
    {CORE_2, 0x02c0, STORES, 0},          {CORE_2, 0x08c0, HOST_INSTRUCTIONS, 0},
    {CORE_2, 0x0fc2, INSTRUCTIONS, 0},    {CORE_2, 0x03c4, UNTAKEN_BRANCHES, 0},
    {CORE_2, 0x0cc4, TAKEN_BRANCHES, 0},  {CORE_2, 0x08c7, SCALAR_DOUBLES, 0},
    {CORE_2, 0x04cb, LLC_MISSES, 1},      {BONNELL, 0x8112, MULTIPLIES, 0},
    {BONNELL, 0x8113, DIVIDES, 0},        {BONNELL, 0x10c2, INSTRUCTIONS, 0},
    {BONNELL, 0x08c7, SCALAR_DOUBLES, 0}, {BONNELL, 0x02cb, LLC_MISSES, 0},
    {NEHALEM, 0x010b, LOADS, 0},          {NEHALEM, 0x020b, STORES, 0},
    {NEHALEM, 0x0114, DIVIDES, 0},        {NEHALEM, 0x0214, MULTIPLIES, 0},
    {NEHALEM, 0x01c2, INSTRUCTIONS, 0},   {NEHALEM, 0x01c4, CONDITIONALS, 0},
    {NEHALEM, 0x02c4, CALLS, 0},          {NEHALEM, 0x08c7, SCALAR_DOUBLES, 0},
    {NEHALEM, 0x10cb, LLC_MISSES, 0},
};

static uint64_t offcore_filter;

/* The only request that the core makes is a read of data, and the only response comes from DRAM. */
static enum event offcore_event(void)
{
    bool request = has(offcore_filter, DEMAND_DATA_READS) || FAULT(OFFCORE_REQUESTS_IGNORED);
    bool response = has(offcore_filter, LOCAL_DRAM) || FAULT(OFFCORE_RESPONSES_IGNORED);

    return request && response ? LLC_MISSES : NO_EVENT;
}

enum event family_event_of(uint16_t code, unsigned counter)
{
    if (FAULT(FAMILY_EVENTS_DEAD))
        return NO_EVENT;
    if (part.kin == NEHALEM && code == OFFCORE_RESPONSE)
        return offcore_event();
    for (size_t i = 0; i < LENGTH(events); i++)
        if (events[i].family == part.kin && events[i].code == code &&
            (!events[i].only_on || has(events[i].only_on, counter)))
            return events[i].event;
    return NO_EVENT;
}

static void store(unsigned slot, uint64_t value)
{
    (void)slot;
    offcore_filter = value;
    counters_reconfigure();
}

struct msr offcore_msr(uint32_t index)
{
    if (part.kin != NEHALEM || index != OFFCORE_RSP_0)
        return FOREIGN_MSR;
    return (struct msr){MSR_PRESENT, offcore_filter, .refused = ~ones(16), .store = store};
}
