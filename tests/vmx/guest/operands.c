/* How an exit describes its instruction's operands (23.2.4). */
#include "tests/vmx/guest/guest.h"
#include "vmx/emulate.h"
#include "vmx/ept.h"

#define BITS_16 0
#define BITS_32 1
#define BITS_64 2

/* One part of EXIT_INFORMATION. The parts that a row leaves out are undefined for its form. */
struct part {
    u64 mask;
    u64 value;
};

struct form {
    struct step code;
    enum exit_reason reason;
    s64 displacement;
    struct part parts[8];
    enum control control;
    enum mode mode;
    const struct label *relative; /* the displacement is this address */
};

TEST_FUNCTION(run_form)
{
    const struct form *form = row;
    struct guest *guest = guest_start(form->mode, form->code.start);
    struct exit exit = {form->reason, form->code.start, form->code.after,
                        .qualification = form->displacement};

    if (form->control)
        guest_control(form->control, true);
    if (form->relative)
        exit.qualification = label_ip(form->relative, form->mode);
    /* Other tests ask for the qualification of I/O, and of a form with no memory operand. */
    exit.undefined = ~0UL;
    for (const struct part *part = form->parts; part->mask; part++)
        if (part->mask == INFO_ADDRESS_SIZE && form->reason != REASON_IO)
            exit.undefined = ~low_bits(16 << part->value);
    exit.qualification &= ~exit.undefined;
    if (!guest_expect(HERE, guest, &exit))
        return;
    for (const struct part *part = form->parts; part->mask; part++)
        CHECK_BITS(vmread(EXIT_INFORMATION), part->mask, with_field(0, part->mask, part->value),
                   "the instruction information");
}

static bool describes_strings(u64 unused)
{
    (void)unused;
    return vmx_caps()->basic & BASIC_STRING_IO_INFORMATION;
}

static const struct need need_string_information = {
    describes_strings, 0, "no information for INS and OUTS", .first = NEED_CONTROL(IO_EXITING)};

/* clang-format off */
#define FORM(name, what, need, ...) \
    STEP_LABELS(operand_##name); \
    TEST_CASE(vmx, operand, name, run_form, "23.2.4", "an exit describes " what, NEEDS(need), \
              .row = &(const struct form){.code = STEP_OF(operand_##name), __VA_ARGS__})
#define MEMORY(size, segment) {INFO_ADDRESS_SIZE, size}, {INFO_SEGMENT, segment}
#define BASE(reg) {INFO_BASE | INFO_NO_BASE, reg}
#define INDEX(reg, shift) {INFO_INDEX | INFO_NO_INDEX, reg}, {INFO_SCALE, shift}
#define NO_BASE {INFO_NO_BASE, 1}
#define NO_INDEX {INFO_NO_INDEX, 1}

FORM(scaled, "a segment, base, scaled index and negative displacement", &need_vmx,
     REASON_VMPTRLD, -16, {MEMORY(BITS_64, SEG_FS), BASE(9), INDEX(14, 2)});
FORM(no_base, "an index without a base", &need_vmx,
     REASON_VMCLEAR, 0x1234, {MEMORY(BITS_64, SEG_DS), NO_BASE, INDEX(REG_DI, 3)});
FORM(relative, "an address relative to RIP by its sum", &need_vmx,
     REASON_VMPTRST, 0, {MEMORY(BITS_64, SEG_DS), NO_BASE, NO_INDEX}, .relative = &operand_scaled);
FORM(short, "a 32-bit address in 64-bit mode", &need_vmx,
     REASON_VMXON, 1, {MEMORY(BITS_32, SEG_SS), BASE(REG_BP), INDEX(REG_SI, 1)});
FORM(16_bit, "a 16-bit address in 32-bit mode", &need_vmx,
     REASON_VMPTRLD, 4, {MEMORY(BITS_16, SEG_SS), BASE(REG_BP), INDEX(REG_DI, 0)},
     .mode = MODE_PROT32);
FORM(registers, "both registers of VMREAD", &need_vmx,
     REASON_VMREAD, 0, {{INFO_IS_REGISTER, 1}, {INFO_REGISTER, 10}, {INFO_OTHER_REGISTER, 11}});
FORM(both, "the register and the memory operand of VMWRITE", &need_vmx,
     REASON_VMWRITE, 0, {MEMORY(BITS_64, SEG_GS), BASE(REG_SI), NO_INDEX, {INFO_IS_REGISTER, 0},
                         {INFO_OTHER_REGISTER, 12}});
FORM(type, "the type register of INVEPT", &need_invept,
     REASON_INVEPT, 0, {MEMORY(BITS_64, SEG_SS), BASE(REG_SP), NO_INDEX,
                        {INFO_OTHER_REGISTER, 15}});
FORM(selector, "the register of SLDT", NEED_CONTROL(DESCRIPTOR_TABLE_EXITING),
     REASON_LDTR_TR, 0, {{INFO_IS_REGISTER, 1}, {INFO_REGISTER, 13}, {INFO_IDENTITY, 0}},
     CTL_DESCRIPTOR_TABLE_EXITING);
FORM(random, "the register of RDRAND and its size", NEED_CONTROL(RDRAND_EXITING),
     REASON_RDRAND, 0, {{INFO_REGISTER, 11}, {INFO_OPERAND_SIZE, BITS_16}}, CTL_RDRAND_EXITING);
FORM(outs, "the address size and segment of OUTS", &need_string_information,
     REASON_IO, 0, {MEMORY(BITS_32, SEG_FS)}, CTL_IO_EXITING);
FORM(ins, "the address size of INS", &need_string_information,
     REASON_IO, 0, {{INFO_ADDRESS_SIZE, BITS_64}}, CTL_IO_EXITING);
/* clang-format on */

TEST(vmx, operand, register_has_no_displacement, "23.2.1",
     "the qualification is 0 for VMREAD to each register", NEEDS(&need_vmx))
{
    struct guest *guest = guest_start(MODE_LONG, LABEL(operand_each_register));

    for (unsigned reg = 0; reg < REG_COUNT; reg++) {
        check_context("register %u", reg);
        EXPECT_EXIT(guest, .reason = REASON_VMREAD);
        CHECK_EQ(field_of(vmread(EXIT_INFORMATION), INFO_REGISTER), reg, "the register");
        emulate_completion();
    }
}
