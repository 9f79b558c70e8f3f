/* Counters and system-management mode (18.21). */
#include "debug/debugctl.h"
#include "kernel/needs.h"
#include "tests/pmu/trial.h"

#define TURNS 10000

/* RSM, and what the processor does on its way in and out. */
#define MOST_AT_THE_BORDER 8

static bool can_freeze(u64 unused)
{
    (void)unused;
    return pmu_caps()->capabilities & CAPABILITY_SMM_FREEZE;
}

static const struct need need_smm_freeze = {can_freeze, 0, "no freeze in SMM",
                                            .first = NEED_VERSION(2)};

static void signal_and_spin(u64 turns, void *data)
{
    apic_send(apic_id(), *(const u32 *)data);
    spin(turns, NULL);
}

static u64 count_with(struct trial *trial, u32 signal, u64 debugctl)
{
    REQUIRE(
        CHECK_FAULT(debugctl_write(debugctl), NO_FAULT, "writing %#lx to IA32_DEBUGCTL", debugctl));
    *(u32 *)trial->data = signal;
    trial->raises_smis = signal == SIGNAL_SMI;
    trial_run(trial);
    return trial->seen.count[0];
}

TEST(pmu, freeze, in_smm, "18.21",
     "with its flag the firmware's SMI handler is not counted, and counting goes on after it",
     NEEDS(&need_smm_freeze, NEED_EVENT(INSTRUCTIONS), &need_smm))
{
    struct trial *trial = trial_new(signal_and_spin, TURNS);
    u64 quiet;

    trial_only(trial, 0, COUNTING);
    /* This takes the same instructions, and stays pending. */
    quiet = count_with(trial, VECTOR_IPI, 0);
    check_context("an SMI without the flag");
    count_with(trial, SIGNAL_SMI, 0);
    CHECK_COUNT(trial, 0, quiet + MOST_AT_THE_BORDER + 1, UINT64_MAX);
    check_context("an SMI with the flag");
    count_with(trial, SIGNAL_SMI, DEBUGCTL_FREEZE_IN_SMM);
    CHECK_COUNT(trial, 0, quiet - MOST_AT_THE_BORDER, quiet + MOST_AT_THE_BORDER);
}
