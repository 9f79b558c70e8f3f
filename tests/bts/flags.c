/* The rows of Tables 18-8 and 18-9: what each setting of the flags stores, and whether it
 * interrupts. */
#include "tests/bts/trace.h"

#define CAPACITY 8

struct flag_row {
    u64 flags;
    u64 either_way; /* the table's X */
};

static u64 dropped_by(u64 flags)
{
    if ((flags & TRACE_STORED) != TRACE_STORED)
        return DROP_RINGS;
    return (flags & TRACE_OFF_OS ? DROP_RING_0 : 0) | (flags & TRACE_OFF_USR ? DROP_USER : 0);
}

static void check_setting(u64 flags)
{
    struct recording it = recording_of(&program_both_rings, MODE_LONG);
    bool interrupts = flags & TRACE_BTINT;
    volatile struct ds_buffer *buffer;

    check_context("flags %#lx", bts_flags(flags));
    it.dropped = dropped_by(flags);
    EXPECT_TRACE(&it, flags);

    /* Without BTINT the threshold must be out of reach, or it interrupts all the same. */
    buffer = trace_buffer(CAPACITY, interrupts || it.dropped == DROP_RINGS ? 1 : NEVER);
    it = recording_of(&program_both_rings, MODE_LONG);
    CHECK_EQ(trace_run(buffer, &it, flags), interrupts && dropped_by(flags) != DROP_RINGS,
             "interrupts");
}

TEST_FUNCTION(run_row)
{
    const struct flag_row *it = row;
    u64 extra = 0;

    /* Goes through every subset of the flags that do not matter. */
    do {
        check_setting(it->flags | extra);
        extra = (extra - it->either_way) & it->either_way;
    } while (extra);
    if (dropped_by(it->flags) == DROP_RINGS)
        check_setting(TRACE_STORED);
}

#define ROW(name, need, cites, what, ...) \
    TEST_CASE(bts, flags, name, run_row, cites, what, NEEDS(need), \
              .row = &(const struct flag_row){__VA_ARGS__})
#define PLAIN(name, what, ...) ROW(name, &need_bts, "18.7.8.3", what, __VA_ARGS__)
#define BY_RING(name, what, ...) ROW(name, &need_bts_by_ring, "18.7.8.4", what, __VA_ARGS__)
#define OFF_BOTH (TRACE_OFF_OS | TRACE_OFF_USR)

PLAIN(off, "without TR nothing is stored", 0, TRACE_BTS | TRACE_BTINT);
PLAIN(messages_only, "TR without BTS stores nothing", TRACE_TR, TRACE_BTINT);
PLAIN(circular, "TR and BTS store every branch, with no interrupt", TRACE_STORED, 0);
PLAIN(interrupting, "with BTINT they also interrupt at the threshold", TRACE_STORED | TRACE_BTINT,
      0);

BY_RING(off_by_ring, "without TR nothing is stored, whatever the ring flags", TRACE_BTS, OFF_BOTH);
BY_RING(messages_by_ring, "TR without BTS stores nothing, whatever the ring flags", TRACE_TR,
        OFF_BOTH);
BY_RING(user_only, "BTS_OFF_OS leaves the branches of ring 3", TRACE_STORED | TRACE_OFF_OS, 0);
BY_RING(kernel_only, "BTS_OFF_USR leaves the branches of ring 0", TRACE_STORED | TRACE_OFF_USR, 0);
BY_RING(neither_ring, "both ring flags leave nothing", TRACE_STORED | OFF_BOTH, TRACE_BTINT);
BY_RING(user_interrupting, "BTS_OFF_OS with BTINT stores ring 3, and interrupts",
        TRACE_STORED | TRACE_OFF_OS | TRACE_BTINT, 0);
BY_RING(kernel_interrupting, "BTS_OFF_USR with BTINT stores ring 0, and interrupts",
        TRACE_STORED | TRACE_OFF_USR | TRACE_BTINT, 0);
