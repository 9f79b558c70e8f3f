/* A processor that lists counters must have them. Every other counter test rests on this one. */
#include "kernel/test.h"
#include "pmu/counters.h"

#define TURNS 10000

void spin(u64 turns);

static bool lists_a_counter(u64 unused)
{
    (void)unused;
    return pmu_caps()->general_count > 0;
}

static bool lists_an_event(u64 events)
{
    return pmu_caps()->events & events;
}

static const struct need need_counter = {
    .met = lists_a_counter,
    .lacking = "CPUID leaf 0AH lists no counter",
};

static const struct need need_event = {
    lists_an_event, BIT(EVENT_INSTRUCTIONS) | BIT(EVENT_CORE_CYCLES),
    "CPUID leaf 0AH lists neither instructions nor cycles", .first = &need_counter};

static u64 count_after_spinning(u64 select)
{
    u64 count;

    REQUIRE(CHECK_FAULT(counter_select(0, select), NO_FAULT, "selecting event %#lx", select));
    spin(TURNS);
    REQUIRE(CHECK_FAULT(counter_select(0, 0), NO_FAULT, "stopping counter 0"));
    REQUIRE(CHECK_FAULT(counter_read(0, &count), NO_FAULT, "reading counter 0"));
    return count;
}

TEST(pmu, present, counts, "18.13.1.1",
     "the first counter that CPUID lists counts once it is enabled", NEEDS(&need_event))
{
    bool instructions = lists_an_event(BIT(EVENT_INSTRUCTIONS));
    u64 select = SELECT_OS | (instructions ? SELECT_INSTRUCTIONS : SELECT_CORE_CYCLES);

    REQUIRE(CHECK_FAULT(counter_claim(0), NO_FAULT, "access to the MSRs of counter 0"));
    CHECK_EQ(count_after_spinning(select), 0, "the count without the enable bit");
    /* No processor finishes more than a few turns in a cycle. */
    CHECK_RANGE(count_after_spinning(select | SELECT_ENABLE), instructions ? 2 * TURNS : TURNS / 16,
                UINT64_MAX, "%s in %u turns of a loop", instructions ? "instructions" : "cycles",
                TURNS);
}
