#include "arch/legacy.h"

#include "arch/lowmem.h"
#include "arch/regs.h"

/* The first bytes of low memory; legacy_switch.asm has the same layout. */
struct switch_state {
    u64 long_rsp;
    u32 long_cr3;
    u32 cr0; /* this and the next three go in, and come back as the trap found them */
    u32 cr3;
    u32 esp;
    u32 tr;
    u32 ss;
    u32 after_entering;
    u32 before_leaving;
    struct table_register idtr;
    struct table_register long_idtr;
} PACKED;

/* What the stubs push. The processor's own frame follows it. */
struct pushed {
    u32 gs, fs, es, ds;
    u32 edi, esi, ebp, unused_esp, ebx, edx, ecx, eax;
    u32 vector;
};

extern const u8 legacy_switch[];

static struct switch_state *state(void)
{
    return (struct switch_state *)low->code;
}

static bool in_ring0(enum mode mode, const struct trap_frame *frame)
{
    return mode == MODE_REAL || (!(frame->rflags & RFLAGS_VM) && !(frame->cs & SEL_RPL));
}

/* Lays out the registers and an IRETD frame, and returns the stack pointer for them. */
static u32 push_frame(enum mode mode, const struct trap_frame *frame)
{
    u64 stack_base = mode == MODE_REAL ? frame->ss << 4 : 0;
    bool ring0 = in_ring0(mode, frame);
    bool v86 = frame->rflags & RFLAGS_VM;
    u32 *top = (u32 *)(ring0 ? stack_base + frame->rsp : low->tss.esp0);
    u32 data = v86 ? 0 : frame->ds;
    struct pushed *pushed;

    if (v86) {
        *--top = frame->ds; /* GS */
        *--top = frame->ds; /* FS */
        *--top = frame->ds;
        *--top = frame->es;
    }
    if (!ring0) {
        *--top = frame->ss;
        *--top = frame->rsp;
    }
    *--top = frame->rflags;
    *--top = frame->cs;
    *--top = frame->rip;

    pushed = (struct pushed *)top - 1;
    *pushed = (struct pushed){
        .gs = data,
        .fs = data,
        .es = v86 ? 0 : frame->es,
        .ds = data,
        .edi = frame->rdi,
        .esi = frame->rsi,
        .ebp = frame->rbp,
        .ebx = frame->rbx,
        .edx = frame->rdx,
        .ecx = frame->rcx,
        .eax = frame->rax,
    };
    return (u64)pushed - stack_base;
}

static void pop_real_frame(struct trap_frame *frame, const u16 *top)
{
    frame->rip = *top++;
    frame->cs = *top++;
    frame->rflags = *top++;
    frame->rsp = (u64)top - (frame->ss << 4);
}

static void pop_protected_frame(enum mode mode, struct trap_frame *frame, const u32 *top)
{
    if (exception_has_code(frame->vector))
        frame->error_code = *top++;
    frame->rip = *top++;
    frame->cs = (u16)*top++;
    frame->rflags = *top++;
    if (in_ring0(mode, frame)) {
        frame->rsp = (u64)top;
        return;
    }
    frame->rsp = *top++;
    frame->ss = (u16)*top++;
    if (frame->rflags & RFLAGS_VM) {
        frame->es = (u16)top[0];
        frame->ds = (u16)top[1];
    }
}

static void pop_frame(enum mode mode, struct trap_frame *frame)
{
    u64 ss = (u16)state()->ss;
    u64 top = mode == MODE_REAL ? (ss << 4) + (u16)state()->esp : state()->esp;
    const struct pushed *pushed = (const struct pushed *)top;

    *frame = (struct trap_frame){
        .es = (u16)pushed->es,
        .ds = (u16)pushed->ds,
        .rdi = pushed->edi,
        .rsi = pushed->esi,
        .rbp = pushed->ebp,
        .rbx = pushed->ebx,
        .rdx = pushed->edx,
        .rcx = pushed->ecx,
        .rax = pushed->eax,
        .vector = (u8)pushed->vector,
        .ss = ss,
    };
    if (mode == MODE_REAL)
        pop_real_frame(frame, (const u16 *)(pushed + 1));
    else
        pop_protected_frame(mode, frame, (const u32 *)(pushed + 1));
}

static void run_until_trap(enum mode mode, struct trap_frame *frame)
{
    void (*enter)(struct low_memory *) = (void *)(low->code + low_offset(legacy_switch));
    u64 cr0 = read_cr0();

    if (mode == MODE_REAL || mode == MODE_UNPAGED)
        cr0 &= mode == MODE_REAL ? ~(CR0_PG | CR0_PE) : ~CR0_PG;
    state()->cr0 = cr0;
    state()->esp = push_frame(mode, frame);
    state()->ss = frame->ss;
    segment_mark_idle(state()->tr);

    trap_policy->before_mode_switch(frame);
    enter(low);
    segments_load_tss64();
    pop_frame(mode, frame);
}

void legacy_run(enum mode mode, struct trap_frame *frame)
{
    state()->long_cr3 = read_cr3();
    state()->long_idtr = read_idtr();
    state()->cr3 = (u64)low->pdpt;
    state()->tr = SEL_TSS32;
    state()->idtr = (struct table_register){sizeof(low->idt32) - 1, (u64)low->idt32};
    if (mode == MODE_REAL)
        state()->idtr = (struct table_register){sizeof(low->ivt) - 1, (u64)low->ivt};
    do
        run_until_trap(mode, frame);
    while (trap_dispatch(frame) == TRAP_RESUME);
}

void legacy_set_hooks(u32 after_entering, u32 before_leaving)
{
    state()->after_entering = after_entering;
    state()->before_leaving = before_leaving;
}

u16 legacy_task_register(void)
{
    return state()->tr;
}
