/* Runs the plan, one protected test at a time, and logs the results. */
#pragma once

void runner_run(void);

/* Fails the running test and goes on with its clean-up. Outside a test, it bails out. */
_Noreturn void runner_abandon_test(void);
