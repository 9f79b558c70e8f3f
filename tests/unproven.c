/*
 * The tests that have passed on no target. The log says so when one of them fails, and the
 * project's own tests hold this list to the truth in both directions.
 */
#include "kernel/test.h"

__attribute__((section(".unproven"), used, aligned(8))) static const struct unproven list[] = {
    {"vmx.debug_btf.*,vmx.debug_debugctl.reserved_bits_fault,vmx.state.debugctl",
     "no target with VMX has a working IA32_DEBUGCTL"},
    {"*debug?bus_lock.traps_when_on", "no target has bus-lock detection"},
    {"*debug?mov_ss.data_trap_into_int3*,*debug?mov_ss.data_trap_into_int_*,"
     "*debug?mov_ss.general_detect_is_not_delayed",
     "every target mishandles this in the shadow of MOV SS"},
    {"mp.counters.*", "no target has both counters and a second processor"},
    {"*debug?rep.rf_*", "no target sets RF between two iterations"},
    {"*debug?rf.not_loaded_by_sysret", "on every target SYSRET loads RF"},
    {"vmx.entry.activity_hlt_event,vmx.entry.activity_shutdown_event,vmx.entry.guest_rip_width,"
     "vmx.entry.blocking_virtual_nmi,vmx.entry.guest_ssp_width,vmx.entry.pending_reserved,"
     "vmx.entry.pending_step_*,vmx.entry.smm_entry_outside_smm,vmx.entry.guest_v86_in_real_mode,"
     "vmx.entry.host_cet_needs_wp,vmx.explore.as_predicted,vmx.root.a20m_is_blocked,"
     "mp.ipi.illegal_vector,vmx.exception.no_code_in_real_mode,vmx.interrupt.exits_despite_if,"
     "vmx.saved.no_step_for_an_exit,vmx.saved.rf_after_fault,vmx.saved.halted_at_nmi_window,"
     "vmx.abort.*,vmx.apic.access_in_a_walk,vmx.apic.fetch_exits,vmx.ept.violation_saves_rf,"
     "vmx.ept.violation_under_step,vmx.ept.walk_of_*,vmx.ept.walk_with_flags,"
     "vmx.exception.alignment,vmx.exit.invpcid,vmx.inject.ignores_iopl,vmx.operand.random,"
     "vmx.tsc.stored_without_offset,"
     "vmx.ve.gives_the_eptp_index,vmx.debug_priority.interrupt_before_breakpoint,"
     "vmx.debug_step.syscall_masks_tf",
     "every target that has the feature fails it"},
    {"vmx.mtf.after_*,vmx.mtf.leaves_*,vmx.mtf.saves_*,vmx.mtf.yields_*",
     "no target has a working monitor trap flag"},
    {"vmx.nmi.blocking_is_loaded,vmx.halted.nmi,vmx.priority.nmi_over_*,vmx.priority.*_over_nmi,"
     "vmx.signal.waiting_blocks_nmi",
     "on no target does an entry end the host's blocking of NMIs"},
    {"vmx.*.*rtit_ctl*,vmx.*.*lbr_ctl*,vmx.*.*bndcfgs*,vmx.*.*pkrs*,vmx.*.*uinv*,vmx.*.hlat_*,"
     "vmx.*.*pid_table*,vmx.*.posted_*,vmx.*.tertiary_*,vmx.*.exit2_*,vmx.entry.pt_*,"
     "vmx.entry.ipi_*,vmx.entry.paging_*,vmx.entry.mode_based_*,vmx.entry.pending_rtm_alone,"
     "vmx.entry.pending_rtm_with_mov_ss,vmx.entry.blocking_enclave_with_mov_ss,"
     "vmx.field.last_pid_index,vmx.field.encl?_bitmap,vmx.field.pconfig_bitmap,"
     "vmx.field.timeout_control,vmx.posted.*,vmx.ept.mode_based_execute,vmx.exit.xsaves,"
     "vmx.exit.xrstors,vmx.paging.five_levels,vmx.paging.bases_of_57_bits,"
     "vmx.pending.in_a_transaction",
     "no target has the feature"},
};
