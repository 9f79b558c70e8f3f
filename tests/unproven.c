/*
 * The tests that have passed on no target. The log says so when one of them fails, and the
 * project's own tests hold this list to the truth in both directions.
 */
#include "kernel/test.h"

__attribute__((section(".unproven"), used, aligned(8))) static const struct unproven list[] = {
    {"debug.btf.*,debug.debugctl.reserved_bits_fault", "no target has a working IA32_DEBUGCTL"},
    {"debug.bus_lock.traps_when_on", "no target has bus-lock detection"},
    {"debug.mov_ss.data_trap_into_int3*,debug.mov_ss.data_trap_into_int_*,"
     "debug.mov_ss.general_detect_is_not_delayed",
     "every target mishandles this in the shadow of MOV SS"},
    {"debug.rep.rf_*", "no target sets RF between two iterations"},
    {"debug.rf.not_loaded_by_sysret", "on every target SYSRET loads RF"},
    {"pmu.present.counts", "no target has a counter that counts"},
};
