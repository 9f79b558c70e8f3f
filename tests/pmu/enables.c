/* A counter runs only with its own enable and its global one, and goes on from what it holds. */
#include "tests/pmu/trial.h"

#define TURNS 10000
#define LEAST (TURNS * spin_block.instructions)
#define SOME_VALUE 0x12345678

/* Far more than a few driver calls, and far less than SOME_VALUE. */
#define SLACK 100000

TEST(pmu, enable, local, "18.13.1.1", "a counter stands still without its own enable",
     NEEDS(NEED_EVENT(INSTRUCTIONS)))
{
    struct trial *trial = trial_new(spin, TURNS);

    FOR_EACH_BIT (counter, usable_counters()) {
        trial_keep_busy(trial, counter, SELECT_RINGS);
        trial_run(trial);
        CHECK_COUNT(trial, counter, 0, 0);
        trial_keep_busy(trial, counter, COUNTING);
        trial_run(trial);
        CHECK_COUNT(trial, counter, 1, UINT64_MAX);
    }
}

TEST(pmu, enable, global, "18.13.2.1",
     "each bit of IA32_PERF_GLOBAL_CTRL holds back its own counter and no other",
     NEEDS(NEED_VERSION(2), NEED_EVENT(INSTRUCTIONS)))
{
    struct trial *trial = trial_new(spin, TURNS);

    trial_add(trial, ~0UL, EVENT_INSTRUCTIONS, COUNTING);
    FOR_EACH_BIT (counter, usable_counters() & ALL_FIXED)
        if (fixed_event(counter) <= EVENT_SLOTS)
            trial_add(trial, BIT(counter), fixed_event(counter), COUNTING);
    /* Each bit of a counter's number splits them anew, so any two are parted in some round. */
    for (unsigned round = 0; BIT(round / 2) < COUNTER_LIMIT; round++) {
        trial->held_back = 0;
        FOR_EACH_BIT (counter, trial->counters)
            trial->held_back |= (counter >> round / 2 & 1) == round % 2 ? BIT(counter) : 0;
        check_context("with the enables %#lx", trial->counters & ~trial->held_back);
        trial_run(trial);
        FOR_EACH_BIT (counter, trial->counters) {
            bool runs = !(trial->held_back & BIT(counter));

            CHECK_COUNT(trial, counter, runs, runs ? UINT64_MAX : 0);
        }
    }
}

TEST(pmu, enable, goes_on_from_its_value, "18.13.1.1", "a counter adds to what it held",
     NEEDS(NEED_EVENT(INSTRUCTIONS)))
{
    struct trial *trial = trial_new(spin, TURNS);

    trial_add(trial, ~0UL, EVENT_INSTRUCTIONS, COUNTING);
    FOR_EACH_BIT (counter, trial->counters)
        trial->start[counter] = SOME_VALUE;
    trial_run(trial);
    FOR_EACH_BIT (counter, trial->counters)
        CHECK_COUNT(trial, counter, LEAST, LEAST + SLACK);
}

static void write_and_spin(u64 turns, void *data)
{
    counter_set(*(const unsigned *)data, SOME_VALUE);
    spin(turns, NULL);
}

/* The manual asks software to stop a counter first. Every operating system leaves it running. */
TEST(pmu, enable, written_while_running, "18.13.1.1", "a running counter takes a new value",
     NEEDS(NEED_EVENT(INSTRUCTIONS)))
{
    struct trial *trial = trial_new(write_and_spin, TURNS);

    FOR_EACH_BIT (counter, pmu_counters() & (ALL_GENERAL | BIT(FIXED(0)))) {
        *(unsigned *)trial->data = counter;
        trial_only(trial, counter, COUNTING);
        trial_run(trial);
        CHECK_COUNT(trial, counter, SOME_VALUE + LEAST, SOME_VALUE + LEAST + SLACK);
    }
}
