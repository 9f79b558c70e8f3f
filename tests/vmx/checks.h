/* Checks of how a VMX instruction, or a guest, ended. */
#pragma once

#include "vmx/entry.h"

#define CHECK_VMX(actual, expected, ...) check_vmx(HERE, actual, expected, __VA_ARGS__)

/* The basic reason of the exit that the current VMCS records. */
#define CHECK_REASON(expected) check_reason(HERE, expected)

PRINTF(4, 5)
bool check_vmx(struct check_site site, vmx_result actual, vmx_result expected, const char *what,
               ...);
bool check_reason(struct check_site site, enum exit_reason expected);
