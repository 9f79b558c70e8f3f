/* A guest that runs snippets in any mode but MODE_UNPAGED, and checks of how it stopped. */
#pragma once

#include "arch/bits.h"
#include "arch/regs.h"
#include "arch/string.h"
#include "kernel/snippet.h"
#include "tests/vmx/checks.h"

struct guest {
    struct guest_registers registers;
    enum mode mode;
    bool launched;
    u64 *idt;
    u64 *ept; /* if set, every mode runs under it */
    u64 *real_mode_ept;
};

/* VMXON and a current VMCS. Every exception causes an exit, and the guest's IDT is empty. */
struct guest *guest_new(void);

/* Whether a guest can run in this mode. If so, the failures that follow name it. */
bool guest_turn(enum mode mode);

/* Loops over those modes. */
#define FOR_GUEST_MODES(each) \
    for (enum mode each = 0; (each) < MODE_COUNT; (each)++) \
        if (guest_turn(each))

/* Puts the guest at a label, as mode_initial_frame() would. RBX points at scratch memory. */
void guest_at(struct guest *guest, enum mode mode, const struct label *start);

/* Sets or clears a control in the current VMCS. */
void guest_control(enum control control, bool on);
void guest_set_bits(enum vmcs_field field, u64 bits, bool on);

/* Empties the guest's IDT but for this vector, which leads to the label guest_handler. */
void guest_set_gate(struct guest *guest, unsigned vector, bool present);

/* A word of the frame that the handler was given; 0 is the last one pushed. */
u64 guest_frame_word(const struct guest *guest, unsigned index);

/* What an exit must record. A field that is left out must be zero, or not valid. */
struct exit {
    enum exit_reason reason;
    const struct label *at;
    const struct label *next; /* where the instruction ends, if its length is defined */
    u64 qualification;
    u64 undefined; /* bits of the qualification */
    u64 event, error_code;
    u64 vectoring, vectoring_code;
    bool in_handler;
};

/* Each enters the guest, and compares its next exit. A failed entry ends the test. */
#define EXPECT_EXIT(guest, ...) guest_expect(HERE, guest, &(struct exit){__VA_ARGS__})
#define EXPECT_END(guest, label) EXPECT_EXIT(guest, .reason = REASON_CPUID, .at = (label))
#define EXPECT_HANDLER(guest) \
    EXPECT_EXIT(guest, .reason = REASON_CPUID, .at = LABEL(guest_handler), .in_handler = true)
#define EXPECT_EXCEPTION(guest, vector, code, label) \
    EXPECT_EXIT(guest, .at = (label), .event = guest_exception(guest, vector), .error_code = (code))

bool guest_expect(struct check_site site, struct guest *guest, const struct exit *expected);

/* The interruption information of a hardware exception in the guest's mode. */
u64 guest_exception(const struct guest *guest, unsigned vector);

/* A snippet that the macro GUEST made: an instruction, then NAME_after and a CPUID. */
struct step {
    const struct label *start;
    const struct label *after;
};

/* clang-format off */
#define STEP_OF(name) {&(name), &name##_after}
/* clang-format on */
#define STEP_LABELS(name) LABELS(name, name##_after)
