/* A locked access that spans two cache lines locks the bus. Later processors can trap on that. */
#include "arch/cpu.h"
#include "debug/debugctl.h"
#include "kernel/needs.h"
#include "tests/debug/also_in_guest.h"
#include "tests/debug/common.h"

#define CACHE_LINE 64

static bool split_locks_run(u64 unused)
{
    (void)unused;
    return !split_locks_fault();
}

static const struct need need_split_locks = {
    .met = split_locks_run,
    .lacking = "the firmware has made split locks fault",
};

static const struct need need_detection = {need_cpu_feature, CPU_BUS_LOCK_DETECT,
                                           "no bus-lock detection", .first = &need_split_locks};

static struct probe *locking(enum mode mode, bool split)
{
    struct probe *probe = probe_new(mode, LABEL(via_locked));

    probe->regs.rbx += split ? CACHE_LINE - 2 : CACHE_LINE;
    return probe;
}

TEST_IN_MODES(BOTH_RINGS, debug, bus_lock, silent_when_off, "later bus-lock detection",
              "with detection off, a split lock raises neither #AC nor #DB",
              NEEDS(&need_split_locks))
{
    struct probe *probe = locking(mode, true);

    EXPECT_NONE(probe);
    CHECK_EQ(probe->data[CACHE_LINE - 2], 1, "the operand afterwards");

    probe = locking(mode, true);
    breakpoint_set(0, BREAK_WRITE, probe->linear + CACHE_LINE, 1);
    if (EXPECT(probe, HIT_AT(via_locked_after, 0)))
        CHECK_BITS(probe->events[0].dr6, DR6_BLD, DR6_BLD, "DR6 after a data breakpoint");
}

TEST(debug, bus_lock, traps_when_on, "later bus-lock detection",
     "with detection on, a split lock in ring 3 traps and clears DR6.BLD", NEEDS(&need_detection))
{
    struct probe *probe = locking(MODE_RING3, true);

    REQUIRE(CHECK_FAULT(debugctl_write(DEBUGCTL_BUS_LOCK_DETECT), NO_FAULT, "turning it on"));
    if (EXPECT(probe, DEBUG_AT(via_locked_after, 0)))
        CHECK_BITS(probe->events[0].dr6, DR6_BLD, 0, "DR6");
    check_context("within one line");
    EXPECT_NONE(locking(MODE_RING3, false));
    check_context("in ring 0");
    EXPECT_NONE(locking(MODE_LONG, true));
}
