/* Runs the plan, one protected test at a time, and logs the results. */
#pragma once

#include "arch/types.h"

void runner_run(void);

/* Fails the running test and goes on with its clean-up. Outside a test, it bails out. */
_Noreturn void runner_abandon_test(void);
bool runner_test_is_abandoned(void);

/* On the second processor: runs its part of a test and what that defers, however they end. */
void runner_run_job(void (*job)(void));
