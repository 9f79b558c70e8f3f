/* What narrows a count: rings, threads, the threshold and the edge (18.18.6.2, 18.19). */
#include "tests/netburst/probe.h"

#define BURSTS 256

static u64 spin_there(u64 turns)
{
    spin(turns, NULL);
    return 0;
}

static u64 add_there(u64 turns)
{
    doubles(turns, NULL);
    return 0;
}

static void spin_in_ring_3(u64 turns, void *data)
{
    (void)data;
    mode_call_ring3(spin_there, turns);
}

static void add_in_ring_3(u64 turns, void *data)
{
    (void)data;
    mode_call_ring3(add_there, turns);
}

static const struct work spinning_in_ring_3 = {spin_in_ring_3, TURNS, 0};

static u64 instructions_with(u64 flags, const struct work *work)
{
    struct setup setup = SETUP(IQ_COUNTER, RETIRED_INSTRUCTIONS);

    setup.escr = flags;
    return setup_count(work, &setup);
}

TEST(netburst, ring, os, "18.18.1", "OS counts ring 0 alone", NEEDS(&need_netburst_counters))
{
    u64 flag = ESCR_OS(netburst_thread());

    CHECK_SPUN(instructions_with(flag, &spinning), "a loop in ring 0");
    CHECK_RANGE(instructions_with(flag, &spinning_in_ring_3), 0, TURNS / 2, "a loop in ring 3");
}

TEST(netburst, ring, usr, "18.18.1", "USR counts ring 3 alone", NEEDS(&need_netburst_counters))
{
    u64 flag = ESCR_USR(netburst_thread());

    CHECK_SPUN(instructions_with(flag, &spinning_in_ring_3), "a loop in ring 3");
    CHECK_RANGE(instructions_with(flag, &spinning), 0, STRAYS, "a loop in ring 0");
}

/* The other thread may be busy in the firmware, but never in ring 3. */
TEST(netburst, thread, has_its_own_flags, "18.19.1",
     "the other thread's flags do not count this one's instructions", NEEDS(&need_netburst_threads))
{
    CHECK_SPUN(instructions_with(ESCR_USR(netburst_thread()), &spinning_in_ring_3),
               "with the flag of this thread, %u", netburst_thread());
    CHECK_RANGE(instructions_with(ESCR_USR(!netburst_thread()), &spinning_in_ring_3), 0, STRAYS,
                "with the other's flag");
}

TEST(netburst, thread, independent_event, "18.19.4",
     "an event that belongs to no thread counts with either's flag", NEEDS(&need_netburst_threads))
{
    struct setup setup = SETUP(next_bit(BLOCK_FLAME, 0), SCALAR_DOUBLES);

    for (unsigned thread = 0; thread <= 1; thread++) {
        setup.escr = ESCR_USR(thread);
        CHECK_RANGE(setup_count(&(struct work){add_in_ring_3, TURNS, 0}, &setup), TURNS / 2,
                    UINT32_MAX, "%u additions, with the flag of thread %u", TURNS, thread);
    }
}

TEST(netburst, thread, active_field, "18.19.2",
     "a running thread is counted under 'any', under one of 'single' and 'both', and not under "
     "'none'",
     NEEDS(&need_netburst_threads))
{
    struct setup setup = SETUP(IQ_COUNTER, RETIRED_INSTRUCTIONS);
    u64 counts[ACTIVE_ANY + 1];

    for (enum active_threads active = ACTIVE_NONE; active <= ACTIVE_ANY; active++) {
        setup.cccr = with_field(setup.cccr, CCCR_ACTIVE_THREADS, active);
        counts[active] = setup_count(&spinning, &setup);
    }
    CHECK_RANGE(counts[ACTIVE_NONE], 0, STRAYS, "the count under 'none'");
    CHECK_SPUN(counts[ACTIVE_SINGLE] + counts[ACTIVE_BOTH], "the sum of 'single' and 'both'");
    CHECK_SPUN(counts[ACTIVE_ANY], "the count under 'any'");
}

static u64 micro_ops_with(u64 flags, const struct work *work)
{
    struct setup setup = SETUP(IQ_COUNTER, RETIRED_MICRO_OPS);

    setup.cccr |= flags;
    return setup_count(work, &setup);
}

/* Up to three micro-ops retire in a cycle. */
TEST(netburst, filter, threshold, "18.18.6.2",
     "with compare, a cycle counts once if its events exceed the threshold",
     NEEDS(&need_netburst_counters))
{
    u64 all = micro_ops_with(0, &spinning);

    CHECK_RANGE(micro_ops_with(CCCR_COMPARE, &spinning), MAX(all / 4, 1), all + STRAYS,
                "cycles that retire any of %lu micro-ops", all);
    CHECK_EQ(micro_ops_with(CCCR_COMPARE | CCCR_THRESHOLD(15), &spinning), 0,
             "cycles that retire more than 15");
}

TEST(netburst, filter, complement, "18.18.6.2",
     "with complement, a cycle counts if its events do not exceed the threshold",
     NEEDS(&need_netburst_counters))
{
    const struct work waiting = {cache_misses, BURSTS, 0};
    u64 busy = micro_ops_with(CCCR_COMPARE, &waiting);

    CHECK_RANGE(micro_ops_with(CCCR_COMPARE | CCCR_COMPLEMENT, &waiting), MAX(2 * busy, BURSTS),
                UINT64_MAX, "idle cycles while loads wait for memory, beside %lu busy ones", busy);
}

TEST(netburst, filter, edge, "18.18.6.2",
     "with edge, only the start of a run of such cycles counts", NEEDS(&need_netburst_counters))
{
    const struct work waiting = {cache_misses, BURSTS, 0};
    const u64 idle = CCCR_COMPARE | CCCR_COMPLEMENT;
    u64 cycles = micro_ops_with(idle, &waiting);

    CHECK_RANGE(micro_ops_with(idle | CCCR_EDGE, &waiting), BURSTS / 2, cycles / 2,
                "the waits in %u loads from memory", BURSTS);
    CHECK_RANGE(micro_ops_with(idle | CCCR_THRESHOLD(15) | CCCR_EDGE, &waiting), 0, 2,
                "the edges of a condition that always holds");
}

TEST(netburst, filter, needs_compare, "18.18.3",
     "without compare, the threshold, complement and edge do nothing",
     NEEDS(&need_netburst_counters))
{
    struct setup setup = SETUP(IQ_COUNTER, RETIRED_INSTRUCTIONS);

    setup.cccr |= CCCR_COMPLEMENT | CCCR_THRESHOLD(15) | CCCR_EDGE;
    CHECK_SPUN(setup_count(&spinning, &setup), "instructions in %u turns of two", TURNS);
}
