/* A debugger that watches for writes must not be stopped by reads. */
#include "tests/debug/probe.h"

TEST_IN_MODES(ALL_MODES, debug, example, write_ignores_loads, "18.2.4",
              "a write breakpoint traps after a store, and not after a load")
{
    struct probe *probe = probe_new(mode, LABEL(load_then_store));

    probe->regs.rcx = 0x5a;
    breakpoint_set(0, BREAK_WRITE, probe->linear, 1);
    if (EXPECT(probe, HIT_AT(after_the_store, 0)))
        CHECK_HEX(probe->events[0].data, 0x5a, "memory, in the handler");

    /* The control: the same load does trip a breakpoint for any access. */
    probe = probe_new(mode, LABEL(load_then_store));
    breakpoint_set(0, BREAK_ACCESS, probe->linear, 1);
    EXPECT(probe, HIT_AT(after_the_load, 0), HIT_AT(after_the_store, 0));
}
