/* The dual-monitor treatment of the trait `vmx`, as far as its refusals (SDM 25.15.5, 25.15.6). */
#pragma once

#include "base.h"

/* The error of a VMCALL in root operation. One that would start the monitor ends the program. */
unsigned monitor_refusal(bool vmcs_is_launched, bool exit_controls_are_valid);
