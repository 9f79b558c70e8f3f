#include "monitor.h"

#include "faults.h"
#include "machine.h"
#include "msr.h"

#define SMM_MONITOR_CTL 0x9b
#define VALID 0
#define BASE 0xfffff000
#define REVISION 0 /* as IA32_VMX_MISC has it */

enum error {
    IN_ROOT_OPERATION = 1,
    VMCS_NOT_CLEAR = 19,
    BAD_EXIT_CONTROLS = 20,
    WRONG_REVISION = 22,
    BAD_FEATURES = 24,
};

static uint64_t control;

static void store(unsigned slot, uint64_t value)
{
    (void)slot;
    control = value;
}

struct msr monitor_msr(uint32_t index)
{
    bool unguarded = FAULT(MONITOR_CONTROL_UNGUARDED);

    if (index != SMM_MONITOR_CTL)
        return FOREIGN_MSR;
    if (!TRAIT(VMX) || FAULT(MONITOR_CONTROL_MISSING))
        return MISSING_MSR;
    return (struct msr){MSR_PRESENT, control, .refused = unguarded ? 0 : ~(BASE | bit(VALID)),
                        .store = cpu.in_smm || unguarded ? store : NULL};
}

unsigned monitor_refusal(bool vmcs_is_launched, bool exit_controls_are_valid)
{
    uint32_t header[2];

    if (!has(control, VALID) || FAULT(MONITOR_NEVER_OFFERED))
        return IN_ROOT_OPERATION;
    if (vmcs_is_launched || !exit_controls_are_valid)
        return vmcs_is_launched ? VMCS_NOT_CLEAR : BAD_EXIT_CONTROLS;
    physical_read(control & BASE, header, sizeof(header));
    if (header[0] != REVISION)
        return WRONG_REVISION;
    /* The caller is 64-bit code, so the one feature is a must. */
    if (header[1] != 1)
        return BAD_FEATURES;
    quit("the kernel starts an SMM monitor, which is not modelled");
}
