/* Event injection (22.5), and exits while an injected event is delivered (23.2.3). */
#include "tests/vmx/guest/guest.h"

#define ERROR_CODE 0x1234
#define LENGTH 3
#define ERROR_EXTERNAL BIT(0)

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
