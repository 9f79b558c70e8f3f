/* Exceptions in a guest, and the bitmap that turns them into exits. */
#include "arch/paging.h"
#include "tests/vmx/guest/guest.h"

#define MODES_ALL BITS(MODE_COUNT - 1, 0)
#define MODES_WITHOUT_64 (MODES_ALL & ~BIT(MODE_LONG) & ~BIT(MODE_RING3))
#define MODES_WITH_SELECTORS (MODES_ALL & ~BIT(MODE_V86) & ~BIT(MODE_REAL))
#define MODES_IN_RING3 (BIT(MODE_RING3) | BIT(MODE_USER32) | BIT(MODE_V86))

struct exception {
    struct step code;
    enum event_type type;
    unsigned vector;
    u64 modes;
    u32 (*provoke)(struct guest *guest); /* returns the error code */
    const struct label *at;              /* if it is not the first instruction */
};

static u32 set_overflow(struct guest *guest)
{
    (void)guest;
    guest_set_bits(GUEST_RFLAGS, RFLAGS_OF, true);
    return 0;
}

static u32 set_ts(struct guest *guest)
{
    (void)guest;
    guest_set_bits(GUEST_CR0, CR0_TS, true);
    return 0;
}

static u32 set_em(struct guest *guest)
{
    (void)guest;
    guest_set_bits(GUEST_CR0, CR0_EM, true);
    return 0;
}

static u32 misalign(struct guest *guest)
{
    guest_set_bits(GUEST_CR0, CR0_AM, true);
    guest_set_bits(GUEST_RFLAGS, RFLAGS_AC, true);
    guest->registers.rbx++;
    return 0;
}

static u32 bad_selector(struct guest *guest)
{
    return guest->registers.rdx = GDT_ENTRIES * sizeof(u64);
}

static u32 absent_segment(struct guest *guest)
{
    u64 rights = with_field(SEG_DATA32 & ~SEG_PRESENT, SEG_DPL, mode_info[guest->mode].ring);

    guest->registers.rdx = segment_add(0, FLAT_LIMIT, rights);
    return guest->registers.rdx & ~SEL_RPL;
}

/* The zeros at RBX are bounds that exclude the stack pointer, and controls that unmask all. */
static u32 provoke(struct guest *guest, enum mode mode, const struct exception *it)
{
    memset(snippet_scratch(), 0, 2 * sizeof(u32));
    guest_at(guest, mode, it->code.start);
    guest_set_gate(guest, it->vector, true);
    return it->provoke ? it->provoke(guest) : 0;
}

TEST_FUNCTION(run_exception)
{
    const struct exception *it = row;
    const struct label *at = it->at ? it->at : it->code.start;
    const struct label *trap_after = it->type == EVENT_EXCEPTION ? NULL : it->code.after;
    struct guest *guest = guest_new();

    FOR_GUEST_MODES (each) {
        if (!(it->modes & BIT(each)))
            continue;
        u32 code = provoke(guest, each, it);
        u64 event = trap_after ? EVENT(it->type, it->vector) : guest_exception(guest, it->vector);
        bool has_code = event & EVENT_HAS_CODE;

        vmwrite(EXCEPTION_BITMAP, BIT(it->vector));
        EXPECT_EXIT(guest, .at = at, .next = trap_after, .event = event, .error_code = code);

        code = provoke(guest, each, it);
        vmwrite(EXCEPTION_BITMAP, (u32)~BIT(it->vector));
        if (!EXPECT_HANDLER(guest))
            continue;
        if (has_code)
            CHECK_HEX(guest_frame_word(guest, 0), code, "the pushed error code");
        CHECK_HEX(guest_frame_word(guest, has_code), label_ip(trap_after ? trap_after : at, each),
                  "the pushed RIP");
    }
}

#define ROW(name, cites, what, snippet, ...) \
    TEST_CASE(vmx, exception, name, run_exception, cites, \
              "the exception bitmap chooses between an exit and the handler, for " what, \
              NEEDS(&need_vmx), \
              .row = &(const struct exception){.code = STEP_OF(snippet), __VA_ARGS__})
#define FAULT_ROW(name, what, snippet, vector, ...) \
    ROW(name, "21.3", what, snippet, EVENT_EXCEPTION, VECTOR_##vector, __VA_ARGS__)

STEP_LABELS(guest_divide);
STEP_LABELS(guest_ud2);
STEP_LABELS(guest_int1);
STEP_LABELS(guest_int3);
STEP_LABELS(guest_into);
STEP_LABELS(guest_bound);
STEP_LABELS(guest_x87);
STEP_LABELS(guest_load_ds);
STEP_LABELS(guest_mov_ss);
STEP_LABELS(guest_load_word);
STEP_LABELS(guest_x87_error);
STEP_LABELS(guest_simd_error);
LABELS(guest_x87_error_at, guest_simd_error_at);

FAULT_ROW(divide, "#DE", guest_divide, DE, MODES_ALL);
FAULT_ROW(ud2, "#UD", guest_ud2, UD, MODES_ALL);
FAULT_ROW(bound, "#BR", guest_bound, BR, MODES_WITHOUT_64);
FAULT_ROW(task_switched, "#NM under CR0.TS", guest_x87, NM, MODES_ALL, set_ts);
FAULT_ROW(emulated_x87, "#NM under CR0.EM", guest_x87, NM, MODES_ALL, set_em);
FAULT_ROW(not_present, "#NP", guest_load_ds, NP, MODES_WITH_SELECTORS, absent_segment);
FAULT_ROW(stack, "#SS", guest_mov_ss, SS, MODES_WITH_SELECTORS, absent_segment);
FAULT_ROW(protection, "#GP", guest_load_ds, GP, MODES_WITH_SELECTORS, bad_selector);
FAULT_ROW(alignment, "#AC", guest_load_word, AC, MODES_IN_RING3, misalign);
FAULT_ROW(x87_error, "#MF", guest_x87_error, MF, MODES_ALL, .at = &guest_x87_error_at);
FAULT_ROW(simd_error, "#XM", guest_simd_error, XM, MODES_ALL, .at = &guest_simd_error_at);
ROW(int3, "21.3", "INT3", guest_int3, EVENT_SOFTWARE_TRAP, VECTOR_BP, MODES_ALL);
ROW(into, "21.3", "INTO", guest_into, EVENT_SOFTWARE_TRAP, VECTOR_OF, MODES_WITHOUT_64,
    set_overflow);
ROW(int1, "later INT1", "INT1", guest_int1, EVENT_PRIVILEGED_TRAP, VECTOR_DB, MODES_ALL);

TEST(vmx, exception, spares_int_n, "21.3", "INT 6 is no #UD, and the bitmap does not stop it",
     NEEDS(&need_vmx))
{
    struct guest *guest = guest_new();

    FOR_GUEST_MODES (each) {
        guest_at(guest, each, LABEL(guest_ud2));
        guest_set_gate(guest, VECTOR_UD, true);
        EXPECT_FAULTS(guest, STEP(guest_ud2), VECTOR_UD, 0);
        guest_goto(guest, LABEL(guest_int_6));
        EXPECT_HANDLER(guest);
    }
}

TEST(vmx, exception, no_nm_from_the_host, "22.3.2.1",
     "only the guest's own CR0.TS gives it #NM, whatever the host's is", NEEDS(&need_vmx))
{
    struct guest *guest = guest_start(MODE_LONG, LABEL(guest_x87));

    guest_set_bits(HOST_CR0, CR0_TS, true);
    write_cr0(read_cr0() | CR0_TS);
    EXPECT_RUNS(guest, STEP(guest_x87));
    set_ts(guest);
    EXPECT_FAULTS(guest, STEP(guest_x87), VECTOR_NM, 0);
    guest_set_bits(GUEST_CR0, CR0_TS, false);
    EXPECT_RUNS(guest, STEP(guest_x87));
}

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
