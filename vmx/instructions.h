/* The VMX instructions. Each returns how it ended, also if that was a fault. */
#pragma once

#include "vmx/result.h"
#include "vmx/vmcs.h"

vmx_result vmxon(u64 physical);
vmx_result vmxoff(void);
vmx_result vmclear(u64 physical);
vmx_result vmptrld(u64 physical);
vmx_result vmptrst(u64 *physical);
vmx_result try_vmread(u64 encoding, u64 *value);
vmx_result try_vmwrite(u64 encoding, u64 value);
vmx_result invept(u64 type, u64 eptp, u64 reserved);
vmx_result invvpid(u64 type, u64 vpid, u64 linear);

/* Ends the test unless an instruction that it relies on has succeeded. */
void vmx_insist(vmx_result result, const char *instruction);

/* For fields that must be there: a failure ends the test. */
u64 vmread(enum vmcs_field field);
void vmwrite(enum vmcs_field field, u64 value);

/* INSTRUCTION_ERROR of the current VMCS, or 0 if there is none. */
u32 vmx_current_error(void);
