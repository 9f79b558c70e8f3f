/* The second processor, which other suites use as an instrument. */
#include "arch/apic.h"
#include "arch/regs.h"
#include "kernel/second_cpu.h"

static void note_apic_id(void *context)
{
    *(u32 *)context = apic_id();
}

TEST(self, smp, second_cpu_runs, "-", "another processor starts, and starts again for the next job",
     NEEDS(&need_second_cpu_listed))
{
    for (unsigned job = 1; job <= 2; job++) {
        u32 seen = apic_id();

        second_cpu_run(note_apic_id, &seen);
        CHECK_EQ(seen == apic_id(), false, "job %u saw the first processor's APIC ID", job);
    }
}

static enum trap_action note_arrival(struct trap_frame *frame, void *context)
{
    *(volatile u64 *)context = frame->vector;
    apic_eoi();
    return TRAP_RESUME;
}

TEST(self, smp, signals_arrive, "-", "the first processor sends the interrupt that a job asks for",
     .setting = &on_second_cpu)
{
    static volatile u64 vector;
    static volatile u8 ready;

    vector = ready = 0;
    trap_set_handler((struct trap_handler){note_arrival, (void *)&vector});
    second_cpu_request((struct signal_request){VECTOR_IPI, .once = &ready});
    interrupts_window();
    CHECK_HEX(vector, 0, "the vector before the job is ready");
    ready = true;
    while (!vector)
        interrupts_window();
    CHECK_HEX(vector, VECTOR_IPI, "the vector");
}
