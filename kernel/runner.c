#include "kernel/runner.h"

#include "arch/stacks.h"
#include "arch/state.h"
#include "kernel/citation.h"
#include "kernel/log.h"
#include "kernel/memory.h"
#include "kernel/plan.h"
#include "kernel/watchdog.h"

enum outcome {
    PASSED,
    FAILED,
    SKIPPED,
    OUTCOME_COUNT
};

static struct {
    const struct test *test;
    const char *lacking; /* why it is skipped */
    bool abandoned;
    bool protected;
    struct checkpoint runner;
    void (*deferred[16])(void);
    size_t deferred_count;
} current;

enum mode test_mode(void)
{
    return current.test->mode;
}

void test_defer(void (*undo)(void))
{
    for (size_t i = 0; i < current.deferred_count; i++)
        if (current.deferred[i] == undo)
            return;
    if (current.deferred_count == COUNT_OF(current.deferred))
        test_abort("the test deferred more than %zu functions", COUNT_OF(current.deferred));
    current.deferred[current.deferred_count++] = undo;
}

void test_progress(void)
{
    watchdog_start(options.timeout_ms);
}

void runner_abandon_test(void)
{
    if (!current.protected)
        log_bail_out("the kernel itself crashed, outside any test");
    current.abandoned = true;
    checkpoint_resume(&current.runner);
}

/* Calls `step` on the test stack, and comes back however that ends. */
static void run_protected(void (*step)(void))
{
    if (!checkpoint_save(&current.runner)) {
        current.protected = true;
        test_progress();
        stack_call(step, stack_top(STACK_TEST));
    }
    state_make_safe();
    watchdog_stop();
    current.protected = false;
}

static void check_needs_and_run(void)
{
    const struct test *test = current.test;

    current.lacking = test_lacking(test);
    if (!current.lacking)
        test->run(test->mode, test->row);
}

static enum outcome execute(void)
{
    struct check_tally tally;

    run_protected(check_needs_and_run);
    while (current.deferred_count)
        run_protected(current.deferred[--current.deferred_count]);
    state_restore();
    memory_reset();

    tally = check_collect();
    if (current.abandoned || tally.failed)
        return FAILED;
    if (current.lacking)
        return SKIPPED;
    if (!tally.passed)
        log_comment("the test checked nothing");
    return tally.passed ? PASSED : FAILED;
}

static enum outcome decide(u64 number)
{
    static const char *const crashes[] = {
        [CRASH_RESET] = "the machine reset or shut down",
        [CRASH_DIED] = "the emulator died",
        [CRASH_STALLED] = "the machine stalled",
    };

    if (number == options.from && options.crashed) {
        log_comment("%s in this test, and the run was restarted", crashes[options.crashed]);
        return FAILED;
    }
    if (options.list) {
        current.lacking = "only listed";
        return SKIPPED;
    }
    return execute();
}

void runner_run(void)
{
    u64 counts[OUTCOME_COUNT] = {0};

    for (u64 number = options.from; number <= plan_length(); number++) {
        const struct test *test = plan_test(number);
        enum outcome outcome;

        current.test = test;
        current.lacking = NULL;
        current.abandoned = false;
        outcome = decide(number);
        counts[outcome]++;

        if (outcome == FAILED)
            citation_log(test);
        if (outcome == SKIPPED)
            log_line("ok %lu %s # SKIP %s", number, test->name, current.lacking);
        else
            log_line("%sok %lu %s", outcome == FAILED ? "not " : "", number, test->name);
    }
    log_comment("done: %lu passed, %lu failed, %lu skipped", counts[PASSED], counts[FAILED],
                counts[SKIPPED]);
}
