/* Exceptions in a guest: the bitmap, and what their exits save. */
#include "arch/paging.h"
#include "tests/vmx/guest/guest.h"

#define DB_HITS BITS(3, 0)
#define DB_STEP BIT(14)
#define DB_LATER (BIT(11) | BIT(16)) /* bus lock and RTM */
#define DR7_WATCH_WRITES_0 (DR7_IDLE | BIT(1) | BIT(16))

struct exception {
    struct step code;
    enum event_type type;
    unsigned vector;
};

TEST_FUNCTION(run_exception)
{
    const struct exception *it = row;
    const struct label *trap_after = it->type == EVENT_EXCEPTION ? NULL : it->code.after;
    struct guest *guest = guest_new();

    FOR_GUEST_MODES (each) {
        guest_at(guest, each, it->code.start);
        guest_set_gate(guest, it->vector, true);
        vmwrite(EXCEPTION_BITMAP, BIT(it->vector));
        EXPECT_EXIT(guest, .at = it->code.start, .next = trap_after, .undefined = DB_LATER,
                    .event = EVENT(it->type, it->vector));

        guest_at(guest, each, it->code.start);
        vmwrite(EXCEPTION_BITMAP, (u32)~BIT(it->vector));
        if (EXPECT_HANDLER(guest))
            CHECK_HEX(guest_frame_word(guest, 0),
                      label_ip(trap_after ? trap_after : it->code.start, each), "the pushed RIP");
    }
}

#define ROW(name, type, vector) \
    STEP_LABELS(guest_##name); \
    TEST_CASE(vmx, exception, name, run_exception, "21.3", \
              "the exception bitmap chooses between an exit and the handler, for " #name, \
              NEEDS(&need_vmx), \
              .row = &(const struct exception){STEP_OF(guest_##name), type, vector})

ROW(divide, EVENT_EXCEPTION, VECTOR_DE);
ROW(ud2, EVENT_EXCEPTION, VECTOR_UD);
ROW(int3, EVENT_SOFTWARE_TRAP, VECTOR_BP);

TEST(vmx, exception, no_code_in_real_mode, "23.2.2",
     "the exit for #GP has an error code in virtual-8086 mode, and none in real mode",
     NEEDS(NEED_CONTROL(UNRESTRICTED_GUEST)))
{
    struct guest *guest = guest_new();

    FOR_GUEST_MODES (each) {
        if (mode_info[each].code_bits != 16)
            continue;
        guest_at(guest, each, LABEL(guest_load_word));
        guest->registers.rbx = UINT16_MAX;
        EXPECT_EXCEPTION(guest, VECTOR_GP, 0, LABEL(guest_load_word));
    }
}

static void page_fault(struct guest *guest, bool bit, u32 match)
{
    bool exits = bit == (match == PF_WRITE);

    check_context("bit 14 is %u, match %#x", bit, match);
    guest_at(guest, MODE_LONG, LABEL(guest_store));
    guest_set_gate(guest, VECTOR_PF, true);
    guest->registers.rbx = SPARE_LINEAR;
    guest_set_bits(EXCEPTION_BITMAP, BIT(VECTOR_PF), bit);
    vmwrite(PF_MATCH, match);
    write_cr2(0);
    if (exits)
        EXPECT_EXIT(guest, .at = LABEL(guest_store), .event = guest_exception(guest, VECTOR_PF),
                    .error_code = PF_WRITE, .qualification = SPARE_LINEAR);
    else
        EXPECT_HANDLER(guest);
    CHECK_HEX(read_cr2(), exits ? 0 : SPARE_LINEAR, "CR2");
}

TEST(vmx, exception, page_fault_filter, "21.3",
     "a page fault that misses the mask and match inverts bit 14; an exit spares CR2",
     NEEDS(&need_vmx))
{
    static const u32 matches[] = {PF_WRITE, 0, PF_WRITE | PF_USER};
    struct guest *guest = guest_new();

    vmwrite(PF_MASK, PF_WRITE);
    for (size_t i = 0; i < COUNT_OF(matches); i++) {
        page_fault(guest, true, matches[i]);
        page_fault(guest, false, matches[i]);
    }
}

TEST(vmx, exception, triple_fault, "21.3", "a guest with an empty IDT causes exit 2",
     NEEDS(&need_vmx))
{
    struct guest *guest = guest_new();

    vmwrite(EXCEPTION_BITMAP, 0);
    guest_at(guest, MODE_LONG, LABEL(guest_ud2));
    guest_set_gate(guest, VECTOR_DF, true);
    EXPECT_HANDLER(guest);
    guest_at(guest, MODE_LONG, LABEL(guest_ud2));
    guest_set_gate(guest, VECTOR_DF, false);
    EXPECT_EXIT(guest, .reason = REASON_TRIPLE_FAULT);
}

TEST(vmx, saved, rf_after_fault, "23.3.3", "the exit for a fault saves the RF that it would push",
     NEEDS(&need_vmx))
{
    struct guest *guest = guest_new();

    guest_at(guest, MODE_LONG, LABEL(guest_ud2));
    EXPECT_EXCEPTION(guest, VECTOR_UD, 0, LABEL(guest_ud2));
    CHECK_EQ(field_of(vmread(GUEST_RFLAGS), RFLAGS_RF), 1, "the saved RF");
}

TEST(vmx, saved, rf_after_instruction, "23.3.3", "the exit for an instruction saves RF as 0",
     NEEDS(&need_vmx))
{
    struct guest *guest = guest_new();

    guest_at(guest, MODE_LONG, LABEL(guest_cpuid));
    guest_set_bits(GUEST_RFLAGS, RFLAGS_RF, true);
    EXPECT_END(guest, LABEL(guest_cpuid));
    CHECK_EQ(field_of(vmread(GUEST_RFLAGS), RFLAGS_RF), 0, "the saved RF");
}

TEST(vmx, saved, no_step_for_an_exit, "23.3.4",
     "an instruction that causes an exit has not run, and leaves no single step pending",
     NEEDS(&need_vmx))
{
    struct guest *guest = guest_new();

    guest_at(guest, MODE_LONG, LABEL(guest_cpuid));
    guest_set_bits(GUEST_RFLAGS, RFLAGS_TF, true);
    EXPECT_END(guest, LABEL(guest_cpuid));
    CHECK_HEX(vmread(GUEST_PENDING_DEBUG), 0, "the pending debug exceptions");
}

TEST(vmx, saved, shadow_of_mov_ss, "23.3.4",
     "an exit in the shadow of MOV SS saves the blocking, and the next exit does not",
     NEEDS(&need_vmx))
{
    struct guest *guest = guest_new();

    guest_at(guest, MODE_LONG, LABEL(guest_mov_ss));
    guest->registers.rdx = SEL_DATA;
    EXPECT_END(guest, LABEL(guest_mov_ss_after));
    CHECK_HEX(vmread(GUEST_INTERRUPTIBILITY), BLOCKED_BY_MOV_SS, "the interruptibility");
    vmwrite(GUEST_RIP, label_ip(LABEL(guest_nop), MODE_LONG));
    EXPECT_END(guest, LABEL(guest_nop_after));
    CHECK_HEX(vmread(GUEST_INTERRUPTIBILITY), 0, "the interruptibility after one more instruction");
}

/* Slots that are not enabled may report a match. */
static void expect_debug_exit(struct guest *guest, const struct label *at, u64 cause)
{
    write_dr6(DR6_IDLE);
    EXPECT_EXIT(guest, .at = at, .event = guest_exception(guest, VECTOR_DB), .qualification = cause,
                .undefined = DB_LATER | (DB_HITS & ~cause));
    CHECK_HEX(read_dr6(), DR6_IDLE, "DR6");
}

TEST(vmx, exception, single_step, "23.2.1",
     "the exit for a single step has its cause in the qualification, and spares DR6",
     NEEDS(&need_vmx))
{
    struct guest *guest = guest_new();

    FOR_GUEST_MODES (each) {
        guest_at(guest, each, LABEL(guest_nop));
        guest_set_bits(GUEST_RFLAGS, RFLAGS_TF, true);
        expect_debug_exit(guest, LABEL(guest_nop_after), DB_STEP);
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
    expect_debug_exit(guest, LABEL(guest_nop), DB_STEP);
}

TEST(vmx, exception, watchpoint_outlives_exits, "23.3.1",
     "an exit saves DR7 and clears it; the next entry arms the watchpoint again", NEEDS(&need_vmx))
{
    struct guest *guest = guest_new();

    guest_control(CTL_LOAD_DEBUG, true);
    guest_control(CTL_SAVE_DEBUG, true);
    write_dr0((u64)snippet_scratch());
    vmwrite(GUEST_DR7, DR7_WATCH_WRITES_0);
    guest_at(guest, MODE_LONG, LABEL(guest_load));
    EXPECT_END(guest, LABEL(guest_load_after));
    CHECK_HEX(read_dr7(), DR7_IDLE, "the host's DR7");
    CHECK_HEX(vmread(GUEST_DR7), DR7_WATCH_WRITES_0, "the saved DR7");
    guest_at(guest, MODE_LONG, LABEL(guest_store));
    expect_debug_exit(guest, LABEL(guest_store_after), BIT(0));
}
