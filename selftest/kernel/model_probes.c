/* Tests of the reference model itself, which good silicon need not pass. */
#include "arch/bits.h"
#include "tests/pmu/trial.h"

#define RUNS 20

#define FOLD(instruction) \
    do { \
        u64 value = left, flags; \
        __asm__ volatile("cmp %2, %0; " instruction "; pushfq; pop %1" \
                         : "+r"(value), "=r"(flags) \
                         : "r"(right) \
                         : "cc"); \
        sum = sum * 31 + value + (flags & RFLAGS_STATUS); \
    } while (0)

static void calculate(u64 turns, void *data)
{
    static const u64 operands[] = {0, 1, 0x7fffffff, 0x80000008, UINT64_MAX, BIT(63) | 0xffffffff};
    u64 sum = turns;

    for (size_t i = 0; i < COUNT_OF(operands) * COUNT_OF(operands); i++) {
        u64 left = operands[i / COUNT_OF(operands)], right = operands[i % COUNT_OF(operands)];

        FOLD("add %2, %0");
        FOLD("add %k2, %k0");
        FOLD("sub %2, %0");
        FOLD("sub %k2, %k0");
        FOLD("cmp $-2, %k0");
        FOLD("and $-16, %0");
        FOLD("or %k2, %k0");
        FOLD("xor %2, %0");
        FOLD("test %k2, %k0");
        FOLD("inc %k0");
        FOLD("dec %0");
        FOLD("mov $-3, %k0");
        FOLD("jle 1f; inc %0; 1: jbe 2f; dec %k0; 2:");
    }
    *(u64 *)data = sum;
}

TEST(bad, model, calculates_like_qemu, "-", "gets the same results whether it is followed or not",
     NEEDS(&need_counters))
{
    struct trial *trial = trial_new(calculate, 1);
    u64 unfollowed;

    calculate(1, &unfollowed);
    trial_only(trial, 0, COUNTING);
    trial_run(trial);
    CHECK_HEX(*(u64 *)trial->data, unfollowed, "the sum of results and flags");
}

TEST(bad, model, is_never_disturbed, "-", "trusts each single measurement", NEEDS(NEED_VERSION(2)))
{
    const struct gate gate = {IA32_PERF_GLOBAL_CTRL, BIT(0), 0};

    pmu_claim();
    counter_configure(0, COUNTING | SELECT_INSTRUCTIONS);
    for (unsigned run = 0; run < RUNS; run++) {
        counter_set(0, 0);
        counted_call(&gate, spin, 100, NULL);
        CHECK_EQ(counter_get(0), 2 * 100 + 1 + GATE_INSTRUCTIONS + 1, "instructions");
    }
}

TEST(bad, model, interrupts_at_once, "-", "allows a PMI no skid", NEEDS(NEED_VERSION(2)))
{
    struct trial *trial = trial_new(spin, 10000);

    trial_add(trial, BIT(0), EVENT_BRANCHES, COUNTING | SELECT_INTERRUPT);
    trial->start[0] = -PERIOD;
    trial->lvt = VECTOR_PMI;
    trial_run(trial);
    CHECK_EQ(trial->turns - trial->seen.pmi.turns_left, PERIOD - GATE_BRANCHES, "turns");
}
