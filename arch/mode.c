#include "arch/mode.h"

#include "arch/bits.h"
#include "arch/legacy.h"
#include "arch/lowmem.h"
#include "arch/stacks.h"

const struct mode_info mode_info[MODE_COUNT] = {
    [MODE_LONG] = {"64-bit mode", 64, 64, 0},
    [MODE_RING3] = {"64-bit mode, ring 3", 64, 64, 3},
    [MODE_COMPAT] = {"compatibility mode", 32, 64, 0},
    [MODE_PROT32] = {"32-bit protected mode", 32, 32, 0},
    [MODE_USER32] = {"32-bit protected mode, ring 3", 32, 32, 3},
    [MODE_UNPAGED] = {"32-bit protected mode, paging off", 32, 32, 0},
    [MODE_V86] = {"virtual-8086 mode", 16, 32, 3},
    [MODE_REAL] = {"real mode", 16, 16, 0},
};

static struct {
    enum mode mode;
    struct trap_frame *result; /* set while code runs in IA-32e mode */
    struct checkpoint caller;
} running;

/* In trap_entry.asm, which also calls mode_trap. */
_Noreturn void trap_frame_enter(const struct trap_frame *frame);
extern const u8 mode_call_return[];
void mode_trap(struct trap_frame *frame);

u64 mode_segment_base(enum mode mode)
{
    return mode_info[mode].code_bits == 16 ? (u64)low : 0;
}

struct trap_frame mode_initial_frame(enum mode mode)
{
    const struct mode_info *info = &mode_info[mode];
    struct trap_frame frame = {.rflags = RFLAGS_FIXED | RFLAGS_IOPL};

    if (info->code_bits == 16) {
        frame.cs = frame.ss = frame.ds = frame.es = (u64)low >> 4;
    } else {
        if (info->code_bits == 64)
            frame.cs = info->ring ? SEL_USER_CODE64 : SEL_CODE64;
        else
            frame.cs = info->ring ? SEL_USER_CODE32 : SEL_CODE32;
        frame.ss = info->ring ? SEL_USER_DATA : SEL_DATA;
        frame.ds = frame.es = SEL_USER_DATA;
    }
    if (info->handler_bits == 64)
        frame.rsp = stack_top(STACK_MODE);
    else
        frame.rsp = (u64)low->stack + sizeof(low->stack) - mode_segment_base(mode);
    if (mode == MODE_V86)
        frame.rflags |= RFLAGS_VM;
    return frame;
}

void mode_trap(struct trap_frame *frame)
{
    if (trap_dispatch(frame) == TRAP_RESUME)
        return;
    if (!running.result)
        trap_policy->unexpected(frame);
    *running.result = *frame;
    checkpoint_resume(&running.caller);
}

static void run_ia32e(struct trap_frame *frame)
{
    running.result = frame;
    if (!checkpoint_save(&running.caller))
        trap_frame_enter(frame);
    reload_code_and_stack();
}

void mode_run(enum mode mode, struct trap_frame *frame)
{
    running.mode = mode;
    if (mode_info[mode].handler_bits == 64)
        run_ia32e(frame);
    else
        legacy_run(mode, frame);
    running.mode = MODE_LONG;
    running.result = NULL;
}

u64 mode_call_ring3(u64 (*function)(u64), u64 argument)
{
    struct trap_frame frame = mode_initial_frame(MODE_RING3);

    frame.rip = (u64)function;
    frame.rdi = argument;
    frame.rsp -= 8;
    *(u64 *)frame.rsp = (u64)mode_call_return;
    mode_run(MODE_RING3, &frame);
    return frame.rax;
}

enum mode mode_current(void)
{
    return running.mode;
}

void mode_reset(void)
{
    legacy_set_hooks(0, 0);
    running.mode = MODE_LONG;
    running.result = NULL;
}
