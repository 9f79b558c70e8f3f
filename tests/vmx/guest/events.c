/* Exits between instructions: interrupts, windows, the preemption timer, the monitor trap flag. */
#include "arch/apic.h"
#include "tests/vmx/guest/guest.h"

#define TIMER_CYCLES 100000UL

TEST(vmx, window, interrupt, "22.6.5",
     "interrupt-window exiting waits for IF, and for the shadows of STI and MOV SS to end",
     NEEDS(NEED_CONTROL(INTERRUPT_WINDOW_EXITING)))
{
    static const u64 blockings[] = {0, BLOCKED_BY_STI, BLOCKED_BY_MOV_SS};
    struct guest *guest = guest_new();

    guest_control(CTL_INTERRUPT_WINDOW_EXITING, true);
    FOR_GUEST_MODES (each) {
        guest_at(guest, each, LABEL(guest_nop));
        EXPECT_END(guest, LABEL(guest_nop_after));
        guest_at(guest, each, LABEL(guest_sti));
        EXPECT_EXIT(guest, .reason = REASON_INTERRUPT_WINDOW, .at = LABEL(guest_sti_open));
    }
    for (size_t i = 0; i < COUNT_OF(blockings); i++) {
        check_context("interruptibility %#lx", blockings[i]);
        guest_at(guest, MODE_LONG, LABEL(guest_nop));
        guest_set_bits(GUEST_RFLAGS, RFLAGS_IF, true);
        vmwrite(GUEST_INTERRUPTIBILITY, blockings[i]);
        EXPECT_EXIT(guest, .reason = REASON_INTERRUPT_WINDOW,
                    .at = blockings[i] ? LABEL(guest_nop_after) : LABEL(guest_nop));
    }
}

static struct guest *watch_nmi_window(void)
{
    struct guest *guest = guest_new();

    guest_control(CTL_VIRTUAL_NMIS, true);
    guest_control(CTL_NMI_WINDOW_EXITING, true);
    guest_at(guest, MODE_LONG, LABEL(guest_nop));
    return guest;
}

TEST(vmx, window, nmi_after_blocking, "22.6.6",
     "the NMI window is shut under virtual-NMI blocking, and open at the next entry without it",
     NEEDS(NEED_CONTROL(NMI_WINDOW_EXITING)))
{
    struct guest *guest = watch_nmi_window();

    vmwrite(GUEST_INTERRUPTIBILITY, BLOCKED_BY_NMI);
    EXPECT_END(guest, LABEL(guest_nop_after));
    CHECK_HEX(vmread(GUEST_INTERRUPTIBILITY), BLOCKED_BY_NMI, "the interruptibility");
    guest_at(guest, MODE_LONG, LABEL(guest_nop));
    EXPECT_EXIT(guest, .reason = REASON_NMI_WINDOW, .at = LABEL(guest_nop));
}

TEST(vmx, interrupt, exits_despite_if, "21.6.1",
     "under external-interrupt exiting, the guest's IF does not hold an interrupt back",
     NEEDS(NEED_CONTROL(EXTERNAL_INTERRUPT_EXITING)))
{
    struct guest *guest = guest_new();

    apic_raise(VECTOR_IPI);
    guest_at(guest, MODE_LONG, LABEL(guest_nop));
    EXPECT_END(guest, LABEL(guest_nop_after));
    guest_at(guest, MODE_LONG, LABEL(guest_nop));
    guest_control(CTL_EXTERNAL_INTERRUPT_EXITING, true);
    EXPECT_EXIT(guest, .reason = REASON_EXTERNAL_INTERRUPT, .at = LABEL(guest_nop));
}

TEST(vmx, interrupt, routed_to_the_guest, "23.2.2",
     "an interrupt causes an exit, is acknowledged only on request, and can be passed on",
     NEEDS(NEED_CONTROL(EXTERNAL_INTERRUPT_EXITING), NEED_CONTROL(ACKNOWLEDGE_INTERRUPT)))
{
    struct guest *guest = guest_new();

    guest_at(guest, MODE_LONG, LABEL(guest_spin));
    guest_set_gate(guest, VECTOR_IPI, true);
    guest_set_bits(GUEST_RFLAGS, RFLAGS_IF, true);
    guest_control(CTL_EXTERNAL_INTERRUPT_EXITING, true);
    apic_raise(VECTOR_IPI);
    EXPECT_EXIT(guest, .reason = REASON_EXTERNAL_INTERRUPT, .at = LABEL(guest_spin));
    guest_control(CTL_ACKNOWLEDGE_INTERRUPT, true);
    REQUIRE(EXPECT_EXIT(guest, .reason = REASON_EXTERNAL_INTERRUPT, .at = LABEL(guest_spin),
                        .event = EVENT(EVENT_EXTERNAL, VECTOR_IPI)));
    apic_eoi();

    vmwrite(ENTRY_EVENT, vmread(EXIT_EVENT) & ~EVENT_NMI_UNBLOCKED);
    EXPECT_HANDLER(guest);
}

static void start_timer(u64 ticks)
{
    guest_control(CTL_PREEMPTION_TIMER, true);
    vmwrite(TIMER_VALUE, ticks);
}

static u64 a_moment(void)
{
    return 1 + (TIMER_CYCLES >> field_of(vmx_caps()->misc, MISC_TIMER_SHIFT));
}

TEST(vmx, timer, zero_exits_at_once, "22.6.4",
     "a timer of zero expires before the first instruction, and a long one does not",
     NEEDS(NEED_CONTROL(PREEMPTION_TIMER)))
{
    struct guest *guest = guest_new();

    guest_at(guest, MODE_LONG, LABEL(guest_nop));
    start_timer(0);
    EXPECT_EXIT(guest, .reason = REASON_PREEMPTION_TIMER, .at = LABEL(guest_nop));
    start_timer(INT32_MAX);
    EXPECT_END(guest, LABEL(guest_nop_after));
}

TEST(vmx, timer, stops_a_spinning_guest, "21.7.1",
     "the timer ends an endless loop, and its value is saved only on request",
     NEEDS(NEED_CONTROL(PREEMPTION_TIMER), NEED_CONTROL(SAVE_TIMER)))
{
    struct guest *guest = guest_new();

    for (unsigned save = 0; save <= 1; save++) {
        guest_at(guest, MODE_LONG, LABEL(guest_spin));
        /* With IF clear, a hypervisor's timer would also rest on vmx.interrupt.exits_despite_if. */
        guest_set_bits(GUEST_RFLAGS, RFLAGS_IF, true);
        guest_control(CTL_SAVE_TIMER, save);
        start_timer(a_moment());
        EXPECT_EXIT(guest, .reason = REASON_PREEMPTION_TIMER, .at = LABEL(guest_spin));
        CHECK_EQ(vmread(TIMER_VALUE), save ? 0 : a_moment(), "the timer, with saving %u", save);
    }
}

TEST(vmx, mtf, after_one_instruction, "21.7.2",
     "the monitor trap flag causes exit 37 after one instruction",
     NEEDS(NEED_CONTROL(MONITOR_TRAP_FLAG)))
{
    struct guest *guest = guest_new();

    guest_at(guest, MODE_LONG, LABEL(guest_nop));
    EXPECT_END(guest, LABEL(guest_nop_after));
    guest_at(guest, MODE_LONG, LABEL(guest_nop));
    guest_control(CTL_MONITOR_TRAP_FLAG, true);
    EXPECT_EXIT(guest, .reason = REASON_MONITOR_TRAP_FLAG, .at = LABEL(guest_nop_after));
}
