#include "arch/msr.h"

u64 rdmsr(u32 index)
{
    u32 low;
    u32 high;

    __asm__ volatile("rdmsr" : "=a"(low), "=d"(high) : "c"(index));
    return (u64)high << 32 | low;
}

void wrmsr(u32 index, u64 value)
{
    __asm__ volatile("wrmsr" : : "c"(index), "a"((u32)value), "d"((u32)(value >> 32)) : "memory");
}

fault_t try_rdmsr(u32 index, u64 *value)
{
    u32 low = 0;
    u32 high = 0;
    GUARD(fault);

    __asm__ volatile(GUARDED("rdmsr") : "+r"(fault), "+a"(low), "+d"(high) : "c"(index));
    *value = (u64)high << 32 | low;
    return fault;
}

fault_t try_wrmsr(u32 index, u64 value)
{
    GUARD(fault);

    __asm__ volatile(GUARDED("wrmsr")
                     : "+r"(fault)
                     : "c"(index), "a"((u32)value), "d"((u32)(value >> 32))
                     : "memory");
    return fault;
}

u64 smi_count(void)
{
    return rdmsr_or_zero(MSR_SMI_COUNT);
}
