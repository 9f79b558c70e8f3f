/* Tests that go wrong on purpose, on the second processor or while the kernel is a guest. */
#include "arch/apic.h"
#include "kernel/second_cpu.h"
#include "selftest/kernel/twist.h"
#include "tests/vmx/guest/guest.h"

/* Its header would give each test here a twin. */
extern const struct setting in_a_guest;

#define IN_BOTH_SETTINGS(behaviour, what) \
    TEST_FUNCTION(behaviour); \
    TEST_CASE(bad, second, behaviour, behaviour, "-", what, .setting = &on_second_cpu); \
    TEST_CASE(bad, guest, behaviour, behaviour, "-", what, .setting = &in_a_guest); \
    TEST_FUNCTION(behaviour)

IN_BOTH_SETTINGS(is_wrong, "fails a check")
{
    CHECK_EQ(6 * 9, 42, "the answer");
}

IN_BOTH_SETTINGS(checks_nothing, "checks nothing")
{
}

IN_BOTH_SETTINGS(faults, "raises an exception that nothing expects")
{
    __builtin_trap();
}

IN_BOTH_SETTINGS(halts, "halts with interrupts off")
{
    halt_forever();
}

IN_BOTH_SETTINGS(then_passes, "passes, after the others have gone wrong")
{
    CHECK_EQ(1, 1, "one");
}

TEST(bad, guest, shuts_down, "-", "causes a triple fault", .setting = &in_a_guest)
{
    static const struct table_register no_table;

    __asm__ volatile("lidt %0; ud2" : : "m"(no_table));
}

TEST(bad, second, guest_waits_for_sipi, "-", "enters a guest that no NMI can reach",
     NEEDS(&need_vmx), .setting = &on_second_cpu)
{
    struct guest *guest = guest_start(MODE_LONG, LABEL(guest_nop));

    vmwrite(GUEST_ACTIVITY, ACTIVITY_WAIT_FOR_SIPI);
    EXPECT_END(guest, NULL);
}
