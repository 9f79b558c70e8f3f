/* The architectural events that are not exact (18.13.3, A.1), by contrast. */
#include "kernel/clock.h"
#include "tests/pmu/contrast.h"
#include "tests/pmu/trial.h"

#define LEAST_SLEEP_US 20000

struct event_row {
    enum architectural_event event;
    struct work busy, quiet;
    u64 least; /* of the busy one */
    u64 counters;
};

TEST_FUNCTION(run_contrast)
{
    const struct event_row *it = row;
    struct trial *trial = trial_new(NULL, 0);
    struct outcome busy;

    trial_add(trial, it->counters, it->event, COUNTING);
    check_context("the busy workload");
    trial_run_work(trial, &it->busy);
    FOR_EACH_BIT (counter, trial->counters)
        CHECK_COUNT(trial, counter, it->least, UINT64_MAX);
    busy = trial->seen;

    trial_run_work(trial, &it->quiet);
    FOR_EACH_BIT (counter, trial->counters) {
        check_context("the quiet workload, after %lu for the busy one", busy.count[counter]);
        CHECK_COUNT(trial, counter, 0, busy.count[counter] / 2);
    }
}

#define GENERAL(name, which, cites, what, works, least) \
    TEST_CASE(pmu, event, name, run_contrast, cites, what ", on every general counter", \
              NEEDS(NEED_EVENT(which)), \
              .row = &(const struct event_row){EVENT_##which, works, least, ALL_GENERAL})
#define ON_FIXED(name, number, which, cites, what, works, least) \
    TEST_CASE(pmu, fixed, name, run_contrast, cites, "fixed counter " #number ": " what, \
              NEEDS(NEED_COUNTER(FIXED(number))), \
              .row = &(const struct event_row){EVENT_##which, works, least, BIT(FIXED(number))})

#define TOP_DOWN "later top-down analysis"

GENERAL(core_cycles, CORE_CYCLES, "18.13.3", "a longer loop takes more cycles", BY_LENGTH,
        LONG_TURNS / 16);
/* The reference may be a crystal that is 250 times slower than the core. */
GENERAL(reference_cycles, REFERENCE_CYCLES, "18.20.4", "a longer loop takes more reference cycles",
        BY_LENGTH, LONG_TURNS / 4096);
GENERAL(llc_references, LLC_REFERENCES, "A.1", "loads of a flushed line refer to the last level",
        BY_MISSES, LOADS / 16);
GENERAL(llc_misses, LLC_MISSES, "A.1", "loads of a flushed line miss the last level", BY_MISSES,
        LOADS / 16);
GENERAL(branch_misses, BRANCH_MISSES, "A.1", "random branches are mispredicted", BY_GUESSES,
        FLIPS / 8);
GENERAL(slots, SLOTS, TOP_DOWN, "a longer loop takes more slots", BY_LENGTH, LONG_TURNS);
GENERAL(backend_bound, BACKEND_BOUND, TOP_DOWN, "waiting for memory holds up the back end",
        BY_MISSES, LOADS);
GENERAL(bad_speculation, BAD_SPECULATION, TOP_DOWN, "random branches waste slots", BY_GUESSES,
        FLIPS / 4);
GENERAL(frontend_bound, FRONTEND_BOUND, TOP_DOWN, "random branches hold up the front end",
        BY_GUESSING_LONGER, FLIPS / 8);
GENERAL(retiring, RETIRING, TOP_DOWN, "a longer loop retires in more slots", BY_LENGTH,
        LONG_TURNS / 2);

ON_FIXED(core_cycles, 1, CORE_CYCLES, "18.15.1", "core cycles", BY_LENGTH, LONG_TURNS / 16);
ON_FIXED(reference_cycles, 2, REFERENCE_CYCLES, "18.15.1", "reference cycles", BY_LENGTH,
         LONG_TURNS / 4096);
ON_FIXED(slots, 3, SLOTS, TOP_DOWN, "slots", BY_LENGTH, LONG_TURNS);
ON_FIXED(bad_speculation, 4, BAD_SPECULATION, TOP_DOWN, "bad speculation", BY_GUESSES, FLIPS / 4);
ON_FIXED(frontend_bound, 5, FRONTEND_BOUND, TOP_DOWN, "front-end stalls", BY_GUESSING_LONGER,
         FLIPS / 8);
ON_FIXED(retiring, 6, RETIRING, TOP_DOWN, "retiring slots", BY_LENGTH, LONG_TURNS / 2);

TEST_FUNCTION(run_halted)
{
    struct trial *trial = trial_new(spin, LONG_TURNS);
    u64 start_us = clock_us();
    u64 sleep_us;
    struct outcome awake;

    spin(LONG_TURNS, NULL);
    sleep_us = MAX(2 * (clock_us() - start_us), LEAST_SLEEP_US);
    trial_add(trial, ~0UL, *(const enum architectural_event *)row, COUNTING);
    trial_run(trial);
    awake = trial->seen;

    trial->code = halted;
    trial->turns = sleep_us;
    trial_run(trial);
    FOR_EACH_BIT (counter, trial->counters) {
        check_context("halted for %lu us, after %lu for a shorter loop", sleep_us,
                      awake.count[counter]);
        CHECK_EQ(awake.count[counter] > 0, true, "%s counted the loop",
                 counter_name(counter).chars);
        CHECK_COUNT(trial, counter, 0, awake.count[counter] / 2);
    }
}

TEST_CASE(pmu, halted, core_cycles, run_halted, "18.20", "core cycles stop during HLT",
          NEEDS(NEED_EVENT(CORE_CYCLES)),
          .row = &(const enum architectural_event){EVENT_CORE_CYCLES});
TEST_CASE(pmu, halted, reference_cycles, run_halted, "18.20.4", "reference cycles stop during HLT",
          NEEDS(NEED_EVENT(REFERENCE_CYCLES)),
          .row = &(const enum architectural_event){EVENT_REFERENCE_CYCLES});
