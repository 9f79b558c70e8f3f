#include "vmx/vmcs.h"

const struct field_info vmcs_fields[VMCS_FIELD_COUNT] = {
#define FIELD(name, lower, encoding, first, second) {#lower, encoding, {CTL_##first, CTL_##second}},
#include "vmx/fields.def"
#undef FIELD
};

u64 field_bits(enum vmcs_field field)
{
    static const u8 bits[] = {
        [WIDTH_16] = 16, [WIDTH_64] = 64, [WIDTH_32] = 32, [WIDTH_NATURAL] = 64};

    return low_bits(bits[field_width(field)]);
}

const char *control_name(enum control control)
{
    switch (control) {
#define CONTROL(name, word, bit, text) \
    case CTL_##name: \
        return text;
#include "vmx/controls.def"
#undef CONTROL
    default:
        return NULL;
    }
}

u64 named_controls(enum control_word word)
{
#define CONTROL(name, in_word, bit, text) | (word == WORD_##in_word ? BIT(bit) : 0)
    return 0
#include "vmx/controls.def"
        ;
#undef CONTROL
}

const char *exit_reason_name(unsigned reason)
{
    switch (reason) {
#define REASON(name, number) \
    case number: \
        return #name;
#include "vmx/reasons.def"
#undef REASON
    default:
        return "unknown";
    }
}

enum control word_activator(enum control_word word)
{
    return vmcs_fields[WORD_FIELD(word)].given_by[0];
}

bool vmcs_has(const struct vmcs *vmcs, enum control control)
{
    for (; control != CTL_ALWAYS; control = word_activator(CONTROL_WORD(control)))
        if (!(vmcs->field[WORD_FIELD(CONTROL_WORD(control))] & CONTROL_BIT(control)))
            return false;
    return true;
}

void vmcs_set(struct vmcs *vmcs, enum control control, bool on)
{
    if (!on) {
        vmcs->field[WORD_FIELD(CONTROL_WORD(control))] &= ~CONTROL_BIT(control);
        return;
    }
    for (; control != CTL_ALWAYS; control = word_activator(CONTROL_WORD(control)))
        vmcs->field[WORD_FIELD(CONTROL_WORD(control))] |= CONTROL_BIT(control);
}

void vmcs_set_segment(struct vmcs *vmcs, enum segment segment, u16 selector, u64 base, u32 limit,
                      u32 access)
{
    vmcs->field[GUEST_ES_SELECTOR + segment] = selector;
    vmcs->field[GUEST_ES_BASE + segment] = base;
    vmcs->field[GUEST_ES_LIMIT + segment] = limit;
    vmcs->field[GUEST_ES_ACCESS + segment] = access;
}
