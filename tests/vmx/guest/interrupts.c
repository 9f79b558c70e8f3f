/* External interrupts in a guest, and the window for them. */
#include "arch/apic.h"
#include "kernel/clock.h"
#include "tests/vmx/guest/guest.h"

#define TIMER_US 2000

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

TEST(vmx, interrupt, acknowledged_on_request, "23.1",
     "an exit leaves its interrupt pending in the APIC, or on request puts it in service",
     NEEDS(NEED_CONTROL(EXTERNAL_INTERRUPT_EXITING), NEED_CONTROL(ACKNOWLEDGE_INTERRUPT)))
{
    struct guest *guest = guest_new();

    guest_control(CTL_EXTERNAL_INTERRUPT_EXITING, true);
    FOR_GUEST_MODES (each) {
        guest_at(guest, each, LABEL(guest_nop));
        guest_set_bits(GUEST_RFLAGS, RFLAGS_IF, true);
        apic_raise(VECTOR_IPI);
        for (unsigned on = 0; on <= 1; on++) {
            guest_control(CTL_ACKNOWLEDGE_INTERRUPT, on);
            EXPECT_EXIT(guest, .reason = REASON_EXTERNAL_INTERRUPT, .at = LABEL(guest_nop),
                        .event = on ? EVENT(EVENT_EXTERNAL, VECTOR_IPI) : 0);
            CHECK_EQ(apic_is_pending(VECTOR_IPI), !on, "pending, with the control %u", on);
            CHECK_EQ(apic_is_in_service(VECTOR_IPI), on, "in service, with the control %u", on);
        }
        apic_eoi();
        EXPECT_END(guest, LABEL(guest_nop_after));
    }
}

TEST(vmx, interrupt, reaches_the_guest, "21.3",
     "without external-interrupt exiting, an interrupt goes through the guest's IDT once it may",
     NEEDS(&need_vmx))
{
    struct guest *guest = guest_new();

    FOR_GUEST_MODES (each) {
        guest_at(guest, each, LABEL(guest_nop));
        guest_set_gate(guest, VECTOR_IPI, true);
        apic_raise(VECTOR_IPI);
        EXPECT_END(guest, LABEL(guest_nop_after));
        guest_goto(guest, LABEL(guest_sti));
        if (EXPECT_HANDLER(guest))
            CHECK_HEX(guest_frame_word(guest, 0), label_ip(LABEL(guest_sti_open), each), "its RIP");
        apic_eoi();
    }
}

TEST(vmx, interrupt, comes_while_the_guest_runs, "21.3",
     "the APIC timer stops a running guest, with an exit or in its handler",
     NEEDS(NEED_CONTROL(EXTERNAL_INTERRUPT_EXITING)))
{
    struct guest *guest = guest_new();

    for (unsigned exiting = 0; exiting <= 1; exiting++) {
        guest_at(guest, MODE_LONG, LABEL(guest_spin));
        guest_set_gate(guest, VECTOR_TIMER, true);
        guest_set_bits(GUEST_RFLAGS, RFLAGS_IF, true);
        guest_control(CTL_EXTERNAL_INTERRUPT_EXITING, exiting);
        apic_timer_start(VECTOR_TIMER, clock_apic_ticks(TIMER_US), false);
        if (exiting)
            EXPECT_EXIT(guest, .reason = REASON_EXTERNAL_INTERRUPT, .at = LABEL(guest_spin));
        else
            EXPECT_HANDLER(guest);
        apic_eoi();
    }
}

TEST(vmx, window, interrupt_after_injection, "22.6.5",
     "the exit for the interrupt window follows an injection, if the gate leaves IF set",
     NEEDS(NEED_CONTROL(INTERRUPT_WINDOW_EXITING)))
{
    struct guest *guest = guest_new();

    guest_control(CTL_INTERRUPT_WINDOW_EXITING, true);
    for (unsigned trap_gate = 0; trap_gate <= 1; trap_gate++) {
        guest_at(guest, MODE_LONG, LABEL(guest_nop));
        guest_add_gate(guest, VECTOR_DB, OPEN_GATE | (trap_gate ? SEG_TYPE_TRAP_GATE : 0),
                       LABEL(guest_handler));
        guest_set_bits(GUEST_RFLAGS, RFLAGS_IF, true);
        vmwrite(ENTRY_EVENT, EVENT(EVENT_EXCEPTION, VECTOR_DB));
        EXPECT_EXIT(guest, .reason = trap_gate ? REASON_INTERRUPT_WINDOW : REASON_CPUID,
                    .at = LABEL(guest_handler));
    }
}
