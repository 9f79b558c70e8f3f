#include "selftest/kernel/guest_stand_in.h"

#include "arch/paging.h"
#include "selftest/kernel/twist.h"
#include "tests/vmx/guest/guest.h"
#include "vmx/virtual_apic.h"

#define OPCODE_REP 0xf3
#define OPCODE_HLT 0xf4

WRAPS(vmx_control_lacking);
const char *WRAPPER(vmx_control_lacking)(u64 control)
{
    return twist_is("stand_in") ? NULL : REAL(vmx_control_lacking)(control);
}

/* The emulator's VMCS lacks these fields. */
static u64 posted_vector, posted_descriptor;

WRAPS(vmwrite);
void WRAPPER(vmwrite)(enum vmcs_field field, u64 value)
{
    if (twist_is("stand_in") && field == POSTED_VECTOR)
        posted_vector = value;
    else if (twist_is("stand_in") && field == POSTED_DESCRIPTOR)
        posted_descriptor = value;
    else
        REAL(vmwrite)(field, value);
}

static bool take_control(enum control control)
{
    bool was_on = vmread(WORD_FIELD(CONTROL_WORD(control))) & CONTROL_BIT(control);

    guest_control(control, false);
    return was_on;
}

static void move_requests(void)
{
    struct posted_interrupts *posted = (void *)(DIRECT_MAP + posted_descriptor);
    u64 status = vmread(GUEST_INTERRUPT_STATUS);

    apic_eoi();
    posted->control &= ~POSTED_OUTSTANDING;
    for (unsigned vector = 0; vector < VECTOR_COUNT; vector++) {
        if (!(posted->requests[vector / 64] & BIT(vector % 64)))
            continue;
        posted->requests[vector / 64] &= ~BIT(vector % 64);
        virtual_apic_set((void *)(DIRECT_MAP + vmread(VIRTUAL_APIC_ADDRESS)), APIC_IRR, vector);
        if (vector > field_of(status, STATUS_REQUESTED))
            status = with_field(status, STATUS_REQUESTED, vector);
    }
    vmwrite(GUEST_INTERRUPT_STATUS, status);
    vmwrite(GUEST_ACTIVITY, ACTIVITY_ACTIVE);
}

/* Snippets end in CPUID, so most stop by themselves after one instruction. The rest need help. */
static vmx_result enter_for_one_instruction(struct guest_registers *registers, bool resume,
                                            __typeof__(vmx_enter) *enter)
{
    u64 start = vmread(GUEST_RIP);
    u8 opcode = vmread(GUEST_CS_BASE) ? 0 : *(const u8 *)start;
    bool stepping = vmread(GUEST_RFLAGS) & RFLAGS_TF;
    bool halts = opcode == OPCODE_HLT, repeats = opcode == OPCODE_REP;
    vmx_result result;

    guest_control(CTL_HLT_EXITING, halts);
    guest_set_bits(GUEST_RFLAGS, RFLAGS_TF, stepping || repeats);
    guest_set_bits(EXCEPTION_BITMAP, BIT(VECTOR_DB), stepping || repeats);
    result = enter(registers, resume);
    guest_set_bits(GUEST_RFLAGS, RFLAGS_TF, stepping);
    if (!halts && !repeats && vmread(GUEST_RIP) == start)
        return result;
    vmwrite(EXIT_REASON, REASON_MONITOR_TRAP_FLAG);
    vmwrite(EXIT_QUALIFICATION, 0);
    vmwrite(EXIT_EVENT, 0);
    vmwrite(GUEST_RIP, vmread(GUEST_RIP) + halts);
    vmwrite(GUEST_ACTIVITY, halts ? ACTIVITY_HLT : ACTIVITY_ACTIVE);
    vmwrite(GUEST_PENDING_DEBUG, stepping ? PENDING_BS : 0);
    return result;
}

vmx_result stand_in_enter(struct guest_registers *registers, bool resume,
                          __typeof__(vmx_enter) *enter)
{
    bool trapping = take_control(CTL_MONITOR_TRAP_FLAG);
    bool posting = take_control(CTL_POSTED_INTERRUPTS);
    vmx_result result =
        trapping ? enter_for_one_instruction(registers, resume, enter) : enter(registers, resume);

    while (posting && result == VMX_EXITED &&
           vmread(EXIT_EVENT) == EVENT(EVENT_EXTERNAL, posted_vector)) {
        move_requests();
        result = enter(registers, true);
    }
    guest_control(CTL_MONITOR_TRAP_FLAG, trapping);
    guest_control(CTL_POSTED_INTERRUPTS, posting);
    return result;
}
