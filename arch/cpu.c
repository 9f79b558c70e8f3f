#include "arch/cpu.h"

#include "arch/msr.h"
#include "arch/regs.h"

static void live_cpuid(u32 leaf, u32 subleaf, u32 out[4])
{
    __asm__ volatile("cpuid"
                     : "=a"(out[0]), "=b"(out[1]), "=c"(out[2]), "=d"(out[3])
                     : "a"(leaf), "c"(subleaf));
}

static bool live_msr(u32 index, u64 *value)
{
    return try_rdmsr(index, value) == NO_FAULT;
}

const struct cpu_source this_cpu_source = {live_cpuid, live_msr};
struct cpu_info this_cpu;

u64 read_tsc_in_order(void)
{
    __asm__ volatile("mfence; lfence" : : : "memory");
    return read_tsc();
}

void cpu_set_controls(void)
{
    write_cr0(CR0_PE | CR0_MP | CR0_ET | CR0_NE | CR0_WP | CR0_PG);
    write_cr4(CR4_PAE | CR4_MCE | CR4_OSFXSR | CR4_OSXMMEXCPT);
    wrmsr(IA32_EFER, EFER_SCE | EFER_LME | EFER_LMA | (cpu_has(CPU_NX) ? EFER_NXE : 0));
}

void cpu_init(void)
{
    cpu_decode(&this_cpu, &this_cpu_source);
    cpu_set_controls();
}
