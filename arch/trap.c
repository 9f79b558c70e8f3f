#include "arch/trap.h"

#include "arch/lowmem.h"
#include "arch/string.h"

#define STUB_SIZE_64 16UL
#define STUB_SIZE_LEGACY 8UL

struct fixup {
    u64 instruction;
    u64 next;
};

struct gate64 {
    u64 low;
    u64 high;
};

extern const struct fixup fixups_start[], fixups_end[];
extern const u8 trap_stubs64[], trap_stubs32[], trap_stubs16[];

const struct trap_policy *trap_policy;

static struct gate64 ALIGNED(PAGE_SIZE) idt[VECTOR_COUNT];
static struct trap_handler handler;

static struct {
    struct gate64 idt[VECTOR_COUNT];
    u64 idt32[VECTOR_COUNT];
    u32 ivt[VECTOR_COUNT];
} pristine;

u64 trap_entry_point(unsigned vector, unsigned bits)
{
    if (bits == 64)
        return (u64)trap_stubs64 + vector * STUB_SIZE_64;
    if (bits == 32)
        return (u64)low + low_offset(trap_stubs32) + vector * STUB_SIZE_LEGACY;
    return low_offset(trap_stubs16) + vector * STUB_SIZE_LEGACY;
}

void trap_set_gate(unsigned vector, unsigned rights, enum interrupt_stack stack)
{
    idt[vector].low = gate_descriptor(SEL_CODE64, trap_entry_point(vector, 64), rights) | (u64)stack
                                                                                              << 32;
    low->idt32[vector] = gate_descriptor(SEL_CODE32, trap_entry_point(vector, 32), rights);
}

void trap_divert(unsigned vector, u64 target)
{
    u64 offset_bits = gate_descriptor(0, UINT32_MAX, 0);

    idt[vector].low = (idt[vector].low & ~offset_bits) | gate_descriptor(0, (u32)target, 0);
    idt[vector].high = target >> 32;
}

void trap_set_task_gate(unsigned vector, u16 tss_selector)
{
    low->idt32[vector] = gate_descriptor(tss_selector, 0, SEG_PRESENT | SEG_TYPE_TASK_GATE);
}

void traps_init(const struct trap_policy *policy)
{
    static const enum interrupt_stack stacks[VECTOR_FIRST_INTERRUPT] = {
        [VECTOR_DB] = IST_DEBUG,
        [VECTOR_NMI] = IST_NMI,
        [VECTOR_DF] = IST_DOUBLE_FAULT,
        [VECTOR_MC] = IST_MACHINE_CHECK,
    };

    trap_policy = policy;
    for (unsigned vector = 0; vector < VECTOR_COUNT; vector++) {
        /* INT n pushes no error code, so it must not reach a stub that expects one. */
        unsigned dpl = exception_has_code(vector) ? 0 : SEG_DPL;

        trap_set_gate(vector, SEG_PRESENT | SEG_TYPE_INTERRUPT_GATE | dpl,
                      vector < COUNT_OF(stacks) ? stacks[vector] : IST_NONE);
        pristine.ivt[vector] = (u64)low >> 4 << 16 | trap_entry_point(vector, 16);
    }
    memcpy(pristine.idt, idt, sizeof(idt));
    memcpy(pristine.idt32, low->idt32, sizeof(low->idt32));
    traps_reset();
}

void traps_load(void)
{
    write_idtr((struct table_register){sizeof(idt) - 1, (u64)idt});
}

void traps_reset(void)
{
    memcpy(idt, pristine.idt, sizeof(idt));
    memcpy(low->idt32, pristine.idt32, sizeof(low->idt32));
    memcpy(low->ivt, pristine.ivt, sizeof(low->ivt));
    traps_load();
    handler = (struct trap_handler){0};
}

struct trap_handler trap_set_handler(struct trap_handler new_handler)
{
    struct trap_handler old = handler;

    handler = new_handler;
    return old;
}

static bool fix_up(struct trap_frame *frame)
{
    if (frame->vector >= VECTOR_FIRST_INTERRUPT || frame->vector == VECTOR_NMI ||
        frame->cs != SEL_CODE64)
        return false;
    for (const struct fixup *fixup = fixups_start; fixup != fixups_end; fixup++) {
        if (fixup->instruction == frame->rip) {
            frame->rip = fixup->next;
            frame->r11 = trap_fault(frame);
            return true;
        }
    }
    return false;
}

enum trap_action trap_dispatch(struct trap_frame *frame)
{
    enum trap_action action = TRAP_UNEXPECTED;

    if (frame->vector == VECTOR_LEAVE)
        return TRAP_LEAVE;
    if (frame->vector == VECTOR_SPURIOUS || fix_up(frame) ||
        (frame->vector == VECTOR_NMI && trap_policy->claim_nmi(frame)))
        return TRAP_RESUME;
    if (handler.handle)
        action = handler.handle(frame, handler.context);
    if (action == TRAP_UNEXPECTED)
        trap_policy->unexpected(frame);
    return action;
}
