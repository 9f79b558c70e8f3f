/* The shortest life of a guest. If this fails, the rest of the VMX suite will too. */
#include "kernel/snippet.h"
#include "tests/vmx/checks.h"

#define CPUID_LENGTH 2

TEST(vmx, guest, cpuid_exits, "19.4",
     "VMXON, launch a guest, take its CPUID exit, resume it, VMXOFF", NEEDS(&need_vmx))
{
    struct guest_registers registers = {.rbx = 40};
    struct vmcs vmcs;
    u64 region;

    vmx_start();
    region = vmx_new_vmcs();
    vmcs_init(&vmcs);
    vmcs.field[GUEST_RIP] = label_ip(LABEL(first_guest), MODE_LONG);
    vmcs_write(&vmcs, NULL);

    REQUIRE(CHECK_VMX(vmx_enter(&registers, false), VMX_EXITED, "VMLAUNCH"));
    CHECK_REASON(REASON_CPUID);
    CHECK_HEX(vmread(GUEST_RIP), label_ip(LABEL(first_guest_cpuid), MODE_LONG), "the guest's RIP");
    CHECK_EQ(vmread(EXIT_LENGTH), CPUID_LENGTH, "the instruction length");
    CHECK_EQ(registers.rbx, 41, "the guest's RBX, which CPUID would have overwritten");

    vmwrite(GUEST_RIP, vmread(GUEST_RIP) + CPUID_LENGTH);
    REQUIRE(CHECK_VMX(vmx_enter(&registers, true), VMX_EXITED, "VMRESUME"));
    CHECK_REASON(REASON_VMCALL);
    CHECK_EQ(registers.rbx, 42, "the guest's RBX");

    CHECK_VMX(vmclear(region), VMX_OK, "VMCLEAR");
    CHECK_VMX(vmxoff(), VMX_OK, "VMXOFF");
    CHECK_VMX(vmxoff(), FAULT_UD, "a second VMXOFF");
}
