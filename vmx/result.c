#include "vmx/result.h"

#include "arch/bits.h"
#include "kernel/fault_text.h"

#define RESULT_KIND BITS(52, 48)

vmx_result vmx_result_of(u64 rflags, u32 (*read_error)(void))
{
    switch (rflags & RFLAGS_STATUS) {
    case 0:
        return VMX_OK;
    case RFLAGS_CF:
        return VMX_FAIL_INVALID;
    case RFLAGS_ZF:
        return VMX_FAIL(read_error());
    default:
        return VMX_ODD_FLAGS(rflags & RFLAGS_STATUS);
    }
}

struct text vmx_result_text(vmx_result result)
{
    switch (result & RESULT_KIND) {
    case VMX_FAIL_INVALID:
        return text_of("VMfailInvalid");
    case VMX_FAIL(0):
        return text_of("error %u", (u32)result);
    case VMX_EXITED:
        return text_of("an entry");
    case VMX_ODD_FLAGS(0):
        return text_of("status flags %#x", (u32)result);
    case VMX_ENTRY_FAILED(0, 0):
        return text_of("exit %u with qualification %#x", (u16)result, (u32)(result >> 16));
    default:
        return result ? fault_text(result) : text_of("success");
    }
}
