/* The processor state that every test starts from. */
#pragma once

void state_capture(void);

/*
 * Puts back the control and debug registers, the system MSRs, the x87 and SSE controls, the
 * descriptor tables and the local APIC. It runs in 64-bit mode at ring 0, outside VMX operation.
 */
void state_restore(void);

/* Only what the kernel needs to report a failure: flags, segments, and no breakpoints. */
void state_make_safe(void);
