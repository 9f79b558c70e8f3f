/* A processor in VMX root operation, for tests of single instructions. */
#pragma once

#include "kernel/snippet.h"
#include "tests/vmx/checks.h"
#include "vmx/ept.h"
#include "vmx/root_modes.h"

/* Makes a new VMCS current. Its guest would exit at once, back to vmx_run_snippet(). */
u64 bench_new_vmcs(void);

/* vmx_start() and bench_new_vmcs(). */
u64 bench_start(void);

/* Runs a snippet that needs no operand, in 64-bit ring 0. */
vmx_result bench_run(const struct label *snippet);

static inline u64 encoding_of(enum vmcs_field field)
{
    return vmcs_fields[field].encoding;
}
