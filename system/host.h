/* Events that only the machine's host can raise. It reads the requests in the log. */
#pragma once

#include "kernel/test.h"

extern const struct need need_injection;

struct machine_error {
    unsigned bank;
    u64 status, global_status, address, misc;
};

/* Each returns at once. The event comes within HOST_PATIENCE_US. */
void host_inject_error(const struct machine_error *error);
void host_pulse_lint1(void);

#define HOST_PATIENCE_US 3000000
