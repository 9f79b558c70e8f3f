/* The VMX instructions, with how they ended as one value that can be compared and printed. */
#pragma once

#include "arch/fault.h"
#include "kernel/format.h"
#include "vmx/vmcs.h"

/* One of the values below, or a fault_t. */
typedef u64 vmx_result;

#define VMX_OK 0UL
#define VMX_FAIL_INVALID BIT(48)
#define VMX_FAIL(error) (BIT(49) | (error))
#define VMX_EXITED BIT(50)                       /* a guest ran */
#define VMX_ODD_FLAGS(flags) (BIT(51) | (flags)) /* a mix that no VMX instruction leaves */

/* An entry that failed late, with the exit reason and qualification that it left (22.7). */
#define VMX_ENTRY_FAILED(reason, qualification) \
    (BIT(52) | (u64)(u32)(qualification) << 16 | (reason))

/* Reads the status flags that an instruction left and, if they point to one, the error number. */
vmx_result vmx_result_of(u64 rflags, u32 (*read_error)(void));
struct text vmx_result_text(vmx_result result);

vmx_result vmxon(u64 physical);
vmx_result vmxoff(void);
vmx_result vmclear(u64 physical);
vmx_result vmptrld(u64 physical);
vmx_result vmptrst(u64 *physical);
vmx_result try_vmread(u64 encoding, u64 *value);
vmx_result try_vmwrite(u64 encoding, u64 value);
vmx_result invept(u64 type, u64 eptp, u64 reserved);
vmx_result invvpid(u64 type, u64 vpid, u64 linear);

/* For fields that must be there: a failure ends the test. */
u64 vmread(enum vmcs_field field);
void vmwrite(enum vmcs_field field, u64 value);

/* INSTRUCTION_ERROR of the current VMCS, or 0 if there is none. */
u32 vmx_current_error(void);
