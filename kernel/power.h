/* How the machine is left when the run is over. */
#pragma once

#include "kernel/acpi.h"
#include "kernel/options.h"

void power_init(enum run_end end, const struct acpi *acpi);

/* Does what power_init() was told. If that fails, it halts. */
_Noreturn void power_end(void);
