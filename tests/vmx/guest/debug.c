/* Debug exceptions that cause exits, that are pending at an entry, and DR7 across both. */
#include "kernel/needs.h"
#include "tests/vmx/guest/guest.h"

TEST(vmx, exception, single_step, "23.2.1",
     "the exit for a single step has its cause in the qualification, and spares DR6",
     NEEDS(&need_vmx))
{
    struct guest *guest = guest_new();

    FOR_GUEST_MODES (each) {
        guest_at(guest, each, LABEL(guest_nop));
        guest_set_bits(GUEST_RFLAGS, RFLAGS_TF, true);
        EXPECT_DEBUG(guest, LABEL(guest_nop_after), DR6_BS);
    }
}

TEST(vmx, exception, pending_step, "22.6.3",
     "a pending single step comes before the guest's first instruction", NEEDS(&need_vmx))
{
    struct guest *guest = guest_new();

    guest_at(guest, MODE_LONG, LABEL(guest_nop));
    EXPECT_END(guest, LABEL(guest_nop_after));
    guest_at(guest, MODE_LONG, LABEL(guest_nop));
    vmwrite(GUEST_PENDING_DEBUG, PENDING_BS);
    EXPECT_DEBUG(guest, LABEL(guest_nop), DR6_BS);
}

TEST(vmx, exception, watchpoint_outlives_exits, "23.3.1",
     "an exit saves DR7 and clears it; the next entry arms the watchpoint again", NEEDS(&need_vmx))
{
    struct guest *guest = guest_new();
    u64 armed;

    guest_breakpoint(0, BREAK_WRITE, (u64)snippet_scratch());
    armed = vmread(GUEST_DR7);
    guest_at(guest, MODE_LONG, LABEL(guest_load));
    EXPECT_END(guest, LABEL(guest_load_after));
    CHECK_HEX(read_dr7(), DR7_IDLE, "the host's DR7");
    CHECK_HEX(vmread(GUEST_DR7), armed, "the saved DR7");
    guest_at(guest, MODE_LONG, LABEL(guest_store));
    EXPECT_DEBUG(guest, LABEL(guest_store_after), DR6_B(0));
}

TEST(vmx, exception, breakpoint, "23.2.1",
     "the exit for an instruction breakpoint names its slot, and the guest's RF gets past it",
     NEEDS(&need_vmx))
{
    struct guest *guest = guest_new();

    FOR_EACH_SLOT (slot) {
        check_context("slot %u", slot);
        guest_at(guest, MODE_LONG, LABEL(guest_nop));
        guest_breakpoint(slot, BREAK_EXECUTE, vmread(GUEST_RIP));
        EXPECT_DEBUG(guest, LABEL(guest_nop), DR6_B(slot));
        guest_set_bits(GUEST_RFLAGS, RFLAGS_RF, true);
        EXPECT_END(guest, LABEL(guest_nop_after));
    }
}

TEST(vmx, exception, step_and_watchpoint, "23.2.1",
     "one exit reports a single step and a data breakpoint together", NEEDS(&need_vmx))
{
    struct guest *guest = guest_start(MODE_LONG, LABEL(guest_store));

    guest_breakpoint(2, BREAK_WRITE, guest->registers.rbx);
    guest_set_bits(GUEST_RFLAGS, RFLAGS_TF, true);
    EXPECT_DEBUG(guest, LABEL(guest_store_after), DR6_BS | DR6_B(2));
}

TEST(vmx, exception, general_detect, "23.1",
     "the exit for general detect leaves DR7.GD set, and delivery to the guest clears it",
     NEEDS(&need_vmx))
{
    struct guest *guest = guest_start(MODE_LONG, LABEL(guest_from_dr3));

    guest_control(CTL_LOAD_DEBUG, true);
    guest_control(CTL_SAVE_DEBUG, true);
    vmwrite(GUEST_DR7, DR7_IDLE | DR7_GD);
    EXPECT_DEBUG(guest, LABEL(guest_from_dr3), DR6_BD);
    CHECK_HEX(vmread(GUEST_DR7), DR7_IDLE | DR7_GD, "DR7 after the exit");

    guest_set_gate(guest, VECTOR_DB, true);
    vmwrite(EXCEPTION_BITMAP, 0);
    EXPECT_HANDLER(guest);
    CHECK_HEX(vmread(GUEST_DR7), DR7_IDLE, "DR7 in the handler");
    CHECK_BITS(read_dr6(), DR6_BD, DR6_BD, "DR6 in the handler");
}

TEST(vmx, pending, needs_an_enabled_hit, "22.6.3",
     "a pending breakpoint is delivered only with bit 12, and then sets DR6", NEEDS(&need_vmx))
{
    struct guest *guest = guest_start(MODE_LONG, LABEL(guest_nop));

    guest_breakpoint(1, BREAK_WRITE, guest->registers.rbx);
    vmwrite(GUEST_PENDING_DEBUG, DR6_B(1));
    EXPECT_RUNS(guest, STEP(guest_nop));

    guest_goto(guest, LABEL(guest_nop));
    vmwrite(GUEST_PENDING_DEBUG, DR6_B(1) | PENDING_ENABLED);
    EXPECT_DEBUG(guest, LABEL(guest_nop), DR6_B(1));

    guest_set_gate(guest, VECTOR_DB, true);
    vmwrite(EXCEPTION_BITMAP, 0);
    vmwrite(GUEST_PENDING_DEBUG, DR6_B(1) | PENDING_ENABLED | PENDING_BS);
    if (EXPECT_HANDLER(guest))
        CHECK_HEX(guest_frame_word(guest, 0), label_ip(LABEL(guest_nop), MODE_LONG), "its RIP");
    CHECK_BITS(read_dr6(), DR6_B(1) | DR6_BS, DR6_B(1) | DR6_BS, "DR6");
}

TEST(vmx, pending, waits_for_mov_ss, "22.6.3",
     "in the shadow of MOV SS a pending single step comes after one instruction", NEEDS(&need_vmx))
{
    static const u64 blockings[] = {BLOCKED_BY_MOV_SS, BLOCKED_BY_STI};
    struct guest *guest = guest_new();

    for (size_t i = 0; i < COUNT_OF(blockings); i++) {
        check_context("interruptibility %#lx", blockings[i]);
        guest_at(guest, MODE_LONG, LABEL(guest_nop));
        guest_set_bits(GUEST_RFLAGS, RFLAGS_TF | RFLAGS_IF, true);
        vmwrite(GUEST_INTERRUPTIBILITY, blockings[i]);
        vmwrite(GUEST_PENDING_DEBUG, PENDING_BS);
        EXPECT_DEBUG(guest, i ? LABEL(guest_nop) : LABEL(guest_nop_after), DR6_BS);
    }
}

TEST(vmx, pending, dropped_by_injection, "22.6.3",
     "an entry that injects an event drops the pending debug exceptions", NEEDS(&need_vmx))
{
    static const u64 events[] = {EVENT(EVENT_EXTERNAL, VECTOR_IPI), EVENT(EVENT_NMI, VECTOR_NMI),
                                 EVENT(EVENT_EXCEPTION, VECTOR_UD),
                                 EVENT(EVENT_SOFTWARE_INTERRUPT, VECTOR_SOFTWARE)};
    struct guest *guest = guest_start(MODE_LONG, LABEL(guest_nop));

    vmwrite(GUEST_PENDING_DEBUG, PENDING_BS);
    EXPECT_DEBUG(guest, LABEL(guest_nop), DR6_BS);
    for (size_t i = 0; i < COUNT_OF(events); i++) {
        check_context("event %#lx", events[i]);
        guest_at(guest, MODE_LONG, LABEL(guest_nop));
        guest_set_gate(guest, events[i] & EVENT_VECTOR, true);
        guest_set_bits(GUEST_RFLAGS, RFLAGS_IF, true);
        vmwrite(GUEST_PENDING_DEBUG, PENDING_BS);
        vmwrite(ENTRY_EVENT, events[i]);
        vmwrite(ENTRY_LENGTH, 1);
        EXPECT_HANDLER(guest);
    }
}

TEST(vmx, pending, in_a_transaction, "later RTM debugging",
     "a debug exception that is pending from a transaction says so in its exit",
     NEEDS(&need_vmx, NEED_FEATURE(RTM)))
{
    struct guest *guest = guest_start(MODE_LONG, LABEL(guest_nop));

    vmwrite(GUEST_PENDING_DEBUG, PENDING_RTM | PENDING_ENABLED);
    EXPECT_DEBUG(guest, LABEL(guest_nop), DB_RTM);
    EXPECT_END(guest, LABEL(guest_nop_after));
}

static bool can_be_clear(u64 control)
{
    return !vmx_requires(vmx_caps(), control);
}

static const struct need need_optional_load = {can_be_clear, CTL_LOAD_DEBUG,
                                               "every entry loads DR7", .first = &need_vmx};
static const struct need need_optional_save = {can_be_clear, CTL_SAVE_DEBUG, "every exit saves DR7",
                                               .first = &need_vmx};

TEST(vmx, state, dr7, "22.3.2.1",
     "DR7 is loaded and saved each under its own control, and every exit clears it",
     NEEDS(&need_optional_load, &need_optional_save))
{
    /* None of these enables a breakpoint. */
    const u64 of_host = DR7_IDLE | DR7_KIND(0);
    const u64 in_field = DR7_IDLE | DR7_KIND(1);
    const u64 written = DR7_IDLE | DR7_KIND(2);
    struct guest *guest = guest_start(MODE_LONG, LABEL(guest_swap_dr7));

    for (unsigned set = 0; set < 4; set++) {
        bool load = set & 1;
        bool save = set & 2;

        check_context("load %u, save %u", load, save);
        guest_control(CTL_LOAD_DEBUG, load);
        guest_control(CTL_SAVE_DEBUG, save);
        vmwrite(GUEST_DR7, in_field);
        write_dr7(of_host);
        guest->registers.rdx = written;
        EXPECT_RUNS(guest, STEP(guest_swap_dr7));
        CHECK_HEX(guest->registers.rax, load ? in_field : of_host, "what the guest read");
        CHECK_HEX(vmread(GUEST_DR7), save ? written : in_field, "the field");
        CHECK_HEX(read_dr7(), DR7_IDLE, "the host's DR7");
    }
}

TEST(vmx, state, dr7_fixed_bits, "22.3.2.1", "an entry ignores the fixed bits in the field of DR7",
     NEEDS(&need_vmx))
{
    struct guest *guest = guest_start(MODE_LONG, LABEL(guest_swap_dr7));

    guest_control(CTL_LOAD_DEBUG, true);
    vmwrite(GUEST_DR7, DR7_ZEROS | DR7_KIND(3));
    EXPECT_END(guest, LABEL(guest_swap_dr7_after));
    CHECK_HEX(guest->registers.rax, DR7_IDLE | DR7_KIND(3), "what the guest read");
}
