/* Access to the processor's registers. A try_ function returns the fault instead of raising it. */
#pragma once

#include "arch/bits.h"
#include "arch/fault.h"

#define REGISTER_ACCESSORS(name) \
    static inline u64 read_##name(void) \
    { \
        u64 value; \
        __asm__ volatile("mov %%" #name ", %0" : "=r"(value)); \
        return value; \
    } \
    static inline void write_##name(u64 value) \
    { \
        __asm__ volatile("mov %0, %%" #name : : "r"(value) : "memory"); \
    } \
    static inline fault_t try_write_##name(u64 value) \
    { \
        GUARD(fault); \
        __asm__ volatile(GUARDED("mov %1, %%" #name) : "+r"(fault) : "r"(value) : "memory"); \
        return fault; \
    }

REGISTER_ACCESSORS(cr0)
REGISTER_ACCESSORS(cr2)
REGISTER_ACCESSORS(cr3)
REGISTER_ACCESSORS(cr4)
REGISTER_ACCESSORS(dr0)
REGISTER_ACCESSORS(dr1)
REGISTER_ACCESSORS(dr2)
REGISTER_ACCESSORS(dr3)
REGISTER_ACCESSORS(dr6)
REGISTER_ACCESSORS(dr7)

static inline void disarm_dr7(void)
{
    /* With general detect on, the first write faults, and that turns general detect off. */
    if (try_write_dr7(DR7_IDLE))
        try_write_dr7(DR7_IDLE);
}

static inline u64 read_rflags(void)
{
    return __builtin_ia32_readeflags_u64();
}

static inline u64 read_tsc(void)
{
    return __builtin_ia32_rdtsc();
}

/* After all that comes before it. */
u64 read_tsc_in_order(void);

static inline void cpu_pause(void)
{
    __asm__ volatile("pause" : : : "memory");
}

static inline void interrupts_on(void)
{
    __asm__ volatile("sti" : : : "memory");
}

/* Sleeps until an interrupt has been handled, and leaves interrupts off. */
static inline void interrupts_await(void)
{
    __asm__ volatile("sti; hlt; cli" : : : "memory");
}

static inline void interrupts_off(void)
{
    __asm__ volatile("cli" : : : "memory");
}

/* Takes whatever interrupts are pending, and returns with interrupts off. */
static inline void interrupts_window(void)
{
    __asm__ volatile("sti; nop; nop; cli" : : : "memory");
}

static inline _Noreturn void halt_forever(void)
{
    for (;;)
        __asm__ volatile("cli; hlt");
}
