/* How a VMX instruction ended, as one value that can be compared and printed. */
#pragma once

#include "arch/fault.h"
#include "kernel/format.h"
#include "vmx/vmcs.h"

/* One of the values below, or a fault_t. */
typedef u64 vmx_result;

#define VMX_OK 0UL
#define VMX_FAIL_INVALID BIT(48)
#define VMX_FAIL(error) (BIT(49) | (error))
#define VMX_EXITED BIT(50)                       /* a guest was entered, and caused an exit */
#define VMX_ODD_FLAGS(flags) (BIT(51) | (flags)) /* a mix that no VMX instruction leaves */

/* An entry that failed late, with the exit reason and qualification that it left (22.7). */
#define VMX_ENTRY_FAILED(reason, qualification) \
    (BIT(52) | (u64)(u32)(qualification) << 16 | (reason))
#define VMX_BAD_GUEST(qualification) VMX_ENTRY_FAILED(REASON_INVALID_GUEST_STATE, qualification)
#define VMX_BAD_MSR(entry) VMX_ENTRY_FAILED(REASON_MSR_LOADING, entry)

/* Reads the status flags that an instruction left and, if they point to one, the error number. */
vmx_result vmx_result_of(u64 rflags, u32 (*read_error)(void));
struct text vmx_result_text(vmx_result result);
