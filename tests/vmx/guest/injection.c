/* Event injection (22.5), and exits while an injected event is delivered (23.2.3). */
#include "arch/lowmem.h"
#include "arch/paging.h"
#include "kernel/memory.h"
#include "tests/vmx/guest/guest.h"

#define ERROR_CODE 0x1234
#define LENGTH 3

struct injection {
    enum event_type type;
    unsigned vector;
};

static bool has_length(const struct injection *it)
{
    return it->type >= EVENT_SOFTWARE_INTERRUPT;
}

static u64 inject(struct guest *guest, enum mode mode, const struct injection *it, bool present)
{
    u64 event;

    guest_at(guest, mode, LABEL(guest_nop));
    guest_set_gate(guest, it->vector, present);
    event = it->type == EVENT_EXCEPTION ? guest_exception(guest, it->vector)
                                        : EVENT(it->type, it->vector);
    guest_set_bits(GUEST_RFLAGS, RFLAGS_IF, it->type == EVENT_EXTERNAL);
    vmwrite(ENTRY_EVENT, event);
    vmwrite(ENTRY_ERROR_CODE, ERROR_CODE);
    vmwrite(ENTRY_LENGTH, LENGTH);
    return event;
}

TEST_FUNCTION(run_delivery)
{
    const struct injection *it = row;
    struct guest *guest = guest_new();

    FOR_GUEST_MODES (each) {
        bool has_code = inject(guest, each, it, true) & EVENT_HAS_CODE;
        u64 ip = vmread(GUEST_RIP) + (has_length(it) ? LENGTH : 0);
        u64 cs = vmread(GUEST_CS_SELECTOR);

        if (!EXPECT_HANDLER(guest))
            continue;
        if (has_code)
            CHECK_HEX(guest_frame_word(guest, 0), ERROR_CODE, "the pushed error code");
        CHECK_HEX(guest_frame_word(guest, has_code), ip, "the pushed RIP");
        CHECK_HEX((u16)guest_frame_word(guest, has_code + 1), cs, "the pushed CS");

        /* The exit has cleared the valid bit, so nothing is injected twice. */
        guest_at(guest, each, LABEL(guest_nop));
        EXPECT_END(guest, LABEL(guest_nop_after));
    }
}

TEST_FUNCTION(run_absent_gate)
{
    const struct injection *it = row;
    bool external = it->type != EVENT_SOFTWARE_INTERRUPT && it->type != EVENT_SOFTWARE_TRAP;
    struct guest *guest = guest_new();

    FOR_GUEST_MODES (each) {
        if (each == MODE_REAL)
            continue;
        u64 event = inject(guest, each, it, false);

        EXPECT_EXIT(guest, .at = LABEL(guest_nop), .event = guest_exception(guest, VECTOR_NP),
                    .error_code = IDT_ERROR(it->vector) | (external ? ERROR_EXTERNAL : 0),
                    .vectoring = event, .vectoring_code = ERROR_CODE);
        if (has_length(it))
            CHECK_EQ(vmread(EXIT_LENGTH), LENGTH, "the instruction length");
    }
}

#define ROWS(name, what, type, vector) \
    static const struct injection name = {type, vector}; \
    TEST_CASE(vmx, inject, name, run_delivery, "22.5.1.1", \
              what " reaches its handler, whatever the exception bitmap says", NEEDS(&need_vmx), \
              .row = &(name)); \
    TEST_CASE(vmx, inject, name##_absent_gate, run_absent_gate, "22.5.1.2", \
              "the exit for a fault in the delivery of " what " describes both", NEEDS(&need_vmx), \
              .row = &(name))

ROWS(interrupt, "an external interrupt", EVENT_EXTERNAL, VECTOR_IPI);
ROWS(nmi, "an NMI", EVENT_NMI, VECTOR_NMI);
ROWS(exception, "an exception", EVENT_EXCEPTION, VECTOR_UD);
ROWS(error_code, "an exception with an error code", EVENT_EXCEPTION, VECTOR_GP);
ROWS(int_n, "a software interrupt", EVENT_SOFTWARE_INTERRUPT, VECTOR_SOFTWARE);
ROWS(int1, "a privileged software exception", EVENT_PRIVILEGED_TRAP, VECTOR_DB);
ROWS(int3, "a software exception", EVENT_SOFTWARE_TRAP, VECTOR_BP);

TEST(vmx, inject, nested_fault_returns_to_the_start, "22.5.1.1",
     "a fault in the delivery of a software interrupt pushes RIP without the length",
     NEEDS(&need_vmx))
{
    struct guest *guest = guest_new();

    vmwrite(EXCEPTION_BITMAP, 0);
    FOR_GUEST_MODES (each) {
        if (each == MODE_REAL)
            continue;
        inject(guest, each, &int_n, false);
        guest_add_gate(guest, VECTOR_NP, OPEN_GATE, LABEL(guest_other_handler));
        if (!EXPECT_OTHER_HANDLER(guest))
            continue;
        CHECK_HEX(guest_frame_word(guest, 0), IDT_ERROR(VECTOR_SOFTWARE), "the error code");
        CHECK_HEX(guest_frame_word(guest, 1), label_ip(LABEL(guest_nop), each), "the pushed RIP");
    }
}

TEST(vmx, inject, checks_the_gate_for_software, "22.5.1.1",
     "from ring 3, a gate for ring 0 refuses INT n and INT3, and no other event", NEEDS(&need_vmx))
{
    const struct injection *const events[] = {&int_n, &int3, &int1, &interrupt, &exception, &nmi};
    struct guest *guest = guest_new();

    for (size_t i = 0; i < COUNT_OF(events); i++) {
        const struct injection *it = events[i];
        u64 event = inject(guest, MODE_RING3, it, true);

        check_context("event %#lx", event);
        guest_add_gate(guest, it->vector, OPEN_GATE & ~SEG_DPL, LABEL(guest_handler));
        if (it == &int_n || it == &int3)
            EXPECT_EXIT(guest, .at = LABEL(guest_nop), .event = guest_exception(guest, VECTOR_GP),
                        .error_code = IDT_ERROR(it->vector), .vectoring = event);
        else
            EXPECT_HANDLER(guest);
    }
}

TEST(vmx, inject, ignores_iopl, "22.5.1.1",
     "in virtual-8086 mode IOPL stops INT n, but not one that is injected", NEEDS(&need_vmx))
{
    struct guest *guest = guest_new();

    inject(guest, MODE_V86, &int_n, true);
    guest_set_bits(GUEST_RFLAGS, RFLAGS_IOPL, false);
    EXPECT_HANDLER(guest);
    guest_at(guest, MODE_V86, LABEL(guest_int_n));
    guest_set_bits(GUEST_RFLAGS, RFLAGS_IOPL, false);
    EXPECT_FAULTS(guest, STEP(guest_int_n), VECTOR_GP, 0);
}

TEST(vmx, inject, redirected_by_vme, "22.5.1.1",
     "under CR4.VME the TSS's bitmap sends an injected INT n to the 8086 program or to the IDT",
     NEEDS(&need_vmx))
{
    struct guest *guest = guest_new();
    u32 *table = pages_alloc(1);
    u8 *redirection = low->tss.io_map - VECTOR_COUNT / 8;

    page_map(0, table, PTE_OPEN);
    table[VECTOR_SOFTWARE] = (u64)low >> 4 << 16 | label_ip(LABEL(guest_other_handler), MODE_V86);
    guest_set_bits(GUEST_CR4, CR4_VME, true);
    inject(guest, MODE_V86, &int_n, true);
    EXPECT_END(guest, LABEL(guest_other_handler));
    CHECK_BITS(vmread(GUEST_RFLAGS), RFLAGS_VM, RFLAGS_VM, "the flags in the 8086 handler");
    redirection[VECTOR_SOFTWARE / 8] = BIT(VECTOR_SOFTWARE % 8);
    inject(guest, MODE_V86, &int_n, true);
    EXPECT_HANDLER(guest);
}

TEST(vmx, inject, pushes_rf_as_it_is, "22.5.1.1",
     "an injected fault pushes the RF that the entry has loaded", NEEDS(&need_vmx))
{
    struct guest *guest = guest_new();

    for (unsigned rf = 0; rf <= 1; rf++) {
        inject(guest, MODE_LONG, &exception, true);
        guest_set_bits(GUEST_RFLAGS, RFLAGS_RF, rf);
        if (EXPECT_HANDLER(guest))
            CHECK_EQ(field_of(guest_frame_word(guest, 2), RFLAGS_RF), rf, "the pushed RF");
    }
}

TEST(vmx, inject, spares_dr6_and_dr7, "22.5.1.1",
     "an injected #DB neither writes DR6 nor clears general detect", NEEDS(&need_vmx))
{
    struct guest *guest = guest_new();

    inject(guest, MODE_LONG, &(struct injection){EVENT_EXCEPTION, VECTOR_DB}, true);
    guest_control(CTL_LOAD_DEBUG, true);
    guest_control(CTL_SAVE_DEBUG, true);
    vmwrite(GUEST_DR7, DR7_IDLE | DR7_GD);
    write_dr6(DR6_IDLE | DR6_B(2));
    EXPECT_HANDLER(guest);
    CHECK_HEX(read_dr6(), DR6_IDLE | DR6_B(2), "DR6");
    CHECK_HEX(vmread(GUEST_DR7), DR7_IDLE | DR7_GD, "DR7");
}

TEST(vmx, inject, ends_the_shadows, "22.6.1",
     "after an injection there is no blocking by STI or MOV SS", NEEDS(&need_vmx))
{
    struct guest *guest = guest_new();

    for (u64 blocking = BLOCKED_BY_STI; blocking <= BLOCKED_BY_MOV_SS; blocking <<= 1) {
        for (unsigned injects = 0; injects <= 1; injects++) {
            inject(guest, MODE_LONG, &exception, true);
            guest_goto(guest, LABEL(guest_handler));
            guest_set_bits(ENTRY_EVENT, EVENT_VALID, injects);
            guest_set_bits(GUEST_RFLAGS, RFLAGS_IF, true);
            vmwrite(GUEST_INTERRUPTIBILITY, blocking);
            EXPECT_HANDLER(guest);
            CHECK_HEX(vmread(GUEST_INTERRUPTIBILITY), injects ? 0 : blocking,
                      "the interruptibility, with injection %u", injects);
        }
    }
}

TEST(vmx, inject, double_fault_then_triple, "22.5.1.2",
     "a fault in the delivery of an injected #DF is a triple fault", NEEDS(&need_vmx))
{
    const struct injection double_fault = {EVENT_EXCEPTION, VECTOR_DF};
    struct guest *guest = guest_new();

    vmwrite(EXCEPTION_BITMAP, 0);
    inject(guest, MODE_LONG, &double_fault, true);
    EXPECT_HANDLER(guest);
    inject(guest, MODE_LONG, &double_fault, false);
    guest_add_gate(guest, VECTOR_NP, OPEN_GATE, LABEL(guest_other_handler));
    EXPECT_EXIT(guest, .reason = REASON_TRIPLE_FAULT, .at = LABEL(guest_nop));
}

TEST(vmx, inject, counts_towards_a_double_fault, "22.5.1",
     "a contributory fault in the delivery of an injected #GP makes a #DF", NEEDS(&need_vmx))
{
    struct guest *guest = guest_new();

    vmwrite(EXCEPTION_BITMAP, 0);
    for (unsigned contributory = 0; contributory <= 1; contributory++) {
        inject(guest, MODE_LONG, contributory ? &error_code : &exception, false);
        guest_add_gate(guest, VECTOR_DF, OPEN_GATE, LABEL(guest_handler));
        guest_add_gate(guest, VECTOR_NP, OPEN_GATE, LABEL(guest_other_handler));
        EXPECT_END(guest, contributory ? LABEL(guest_handler) : LABEL(guest_other_handler));
    }
}
