/* The interrupts, timers and guarded instructions that the other suites use as instruments. */
#include "arch/apic.h"
#include "arch/paging.h"
#include "arch/regs.h"
#include "kernel/clock.h"
#include "kernel/memory.h"
#include "kernel/snippet.h"
#include "kernel/test.h"

#define PATIENCE_US 1000000

static volatile unsigned arrived[VECTOR_COUNT];

static enum trap_action count_arrival(struct trap_frame *frame, void *context)
{
    (void)context;
    arrived[frame->vector]++;
    if (frame->vector != VECTOR_NMI)
        apic_eoi();
    return TRAP_RESUME;
}

static void listen_for(unsigned vector)
{
    arrived[vector] = 0;
    trap_set_handler((struct trap_handler){count_arrival, NULL});
}

static void wait_for(unsigned vector)
{
    for (u64 start = clock_us(); !arrived[vector] && clock_us() - start < PATIENCE_US;)
        interrupts_window();
}

TEST(self, apic, interrupt_waits_for_sti, "-", "an interrupt to self arrives once IF is set")
{
    listen_for(VECTOR_IPI);
    apic_raise(VECTOR_IPI);
    CHECK_EQ(arrived[VECTOR_IPI], 0, "interrupts while IF is clear");
    wait_for(VECTOR_IPI);
    CHECK_EQ(arrived[VECTOR_IPI], 1, "interrupts once IF is set");
}

TEST(self, apic, nmi_reaches_the_test, "-", "an NMI to self is not mistaken for the watchdog's")
{
    listen_for(VECTOR_NMI);
    apic_raise_nmi();
    wait_for(VECTOR_NMI);
    CHECK_EQ(arrived[VECTOR_NMI], 1, "NMIs");
}

TEST(self, clock, times_the_apic_timer, "-", "a 20 ms APIC timer fires, and not early")
{
    u64 start = clock_us();

    listen_for(VECTOR_TIMER);
    apic_timer_start(VECTOR_TIMER, clock_apic_ticks(20000), false);
    wait_for(VECTOR_TIMER);
    CHECK_EQ(arrived[VECTOR_TIMER], 1, "timer interrupts");
    CHECK_RANGE(clock_us() - start, 15000, UINT64_MAX, "microseconds until the interrupt");
}

static fault_t try_load(u64 linear)
{
    GUARD(fault);

    __asm__ volatile(GUARDED("cmpb $0, (%1)") : "+r"(fault) : "r"(linear) : "cc");
    return fault;
}

TEST(self, fault, is_a_value, "-", "a guarded instruction returns its fault")
{
    CHECK_FAULT(try_load(SPARE_LINEAR), FAULT(VECTOR_PF, 0), "a load from an unmapped page");
    CHECK_FAULT(try_load((u64)arrived), NO_FAULT, "a load from a mapped page");
}

TEST(self, memory, pages_can_be_mapped, "-", "a mapped page is an alias, and its rights hold")
{
    struct trap_frame store = snippet_frame(MODE_LONG, LABEL(self_survey));
    struct trap_frame refused;
    volatile u8 *page = pages_alloc(1);

    store.rax = 4;
    store.rbx = SPARE_LINEAR;
    refused = store;
    page_map(SPARE_LINEAR, (const void *)page, PTE_PRESENT);
    CHECK_FAULT(snippet_try(MODE_LONG, &refused), FAULT(VECTOR_PF, PF_PRESENT | PF_WRITE),
                "a store to a read-only page");
    page_map(SPARE_LINEAR, (const void *)page, PTE_OPEN);
    CHECK_FAULT(snippet_try(MODE_LONG, &store), NO_FAULT, "a store to a writable page");
    CHECK_EQ(page[0], 8, "the byte, through its other address");
}
