#include "selftest/kernel/stand_in.h"

#include "arch/cpu.h"
#include "debug/debugctl.h"
#include "selftest/kernel/msr_twists.h"
#include "selftest/kernel/twist.h"
#include "tests/debug/probe.h"

#define OPCODE_LOCK 0xf0
#define CACHE_LINE 64

static u64 debugctl;
static u64 previous_ip;
static bool locking_bus;

static bool branch_was_taken(u64 ip)
{
    u8 opcode = *(const u8 *)previous_ip;

    if ((opcode & 0xf0) == 0x70 || opcode == 0xe2) /* Jcc, LOOP */
        return ip != previous_ip + 2;
    return opcode == 0xeb || opcode == 0xe8 || opcode == 0xc3 || opcode == 0xff;
}

void stand_in_start(enum mode mode, struct trap_frame *frame)
{
    previous_ip = frame->rip;
    locking_bus = debugctl & DEBUGCTL_BUS_LOCK_DETECT && mode == MODE_RING3 &&
                  *(const u8 *)frame->rip == OPCODE_LOCK &&
                  frame->rbx % CACHE_LINE > CACHE_LINE - 4;
    if (locking_bus)
        frame->rflags |= RFLAGS_TF;
}

bool stand_in_swallows(struct trap_frame *frame)
{
    bool plain_step = debugctl & DEBUGCTL_BTF && !branch_was_taken(frame->rip);

    previous_ip = frame->rip;
    if (locking_bus)
        frame->rflags &= ~RFLAGS_TF;
    if (plain_step || locking_bus)
        write_dr6(read_dr6() & ~DR6_BS);
    if (plain_step && !(read_dr6() & DR6_HITS))
        return true;
    debugctl &= ~DEBUGCTL_BTF;
    return false;
}

/* The emulator's DR6 cannot hold a zero in BLD. */
WRAPS(probe_run);
void WRAPPER(probe_run)(struct probe *probe)
{
    REAL(probe_run)(probe);
    if (locking_bus)
        probe->events[0].dr6 &= ~DR6_BLD;
}

WRAPS(cpu_init);
void WRAPPER(cpu_init)(void)
{
    REAL(cpu_init)();
    if (twist_is("stand_in"))
        this_cpu.features |= BIT(CPU_BUS_LOCK_DETECT);
}

/* With twist=dead, the register only holds its value. */
static bool is_faked(u32 index)
{
    return index == IA32_DEBUGCTL && (twist_is("stand_in") || twist_is("dead"));
}

WRAPS(try_rdmsr);
fault_t WRAPPER(try_rdmsr)(u32 index, u64 *value)
{
    if (!is_faked(index))
        return twisted_rdmsr(REAL(try_rdmsr), index, value);
    *value = debugctl;
    return NO_FAULT;
}

WRAPS(try_wrmsr);
fault_t WRAPPER(try_wrmsr)(u32 index, u64 value)
{
    if (!is_faked(index))
        return twisted_wrmsr(REAL(try_wrmsr), index, value);
    if (twist_is("stand_in") && value & DEBUGCTL_RESERVED)
        return FAULT_GP0;
    debugctl = value;
    return NO_FAULT;
}
