/* SMIs in VMX operation (25.14), and the dual-monitor treatment up to its last refusal (25.15). */
#include "arch/cpu.h"
#include "arch/paging.h"
#include "kernel/memory.h"
#include "tests/smm/visits.h"
#include "tests/vmx/bench.h"
#include "tests/vmx/guest/guest.h"

#define MISC_MSEG_REVISION BITS(63, 32)
#define MSEG_64_BITS BIT(0)
#define MONITOR_CTL_RESERVED (BIT(1) | BITS(11, 3) | BITS(63, 32))

static struct {
    vmx_result vmptrst;
    fault_t setting_vmxe;
    u64 value;
    fault_t writing;
} in_smm;

static void try_vmx(struct smm_visit *it)
{
    u64 unused;

    (void)it;
    in_smm.vmptrst = vmptrst(&unused);
}

TEST(smm, vmx, is_left, "25.14.1", "an SMI leaves VMX operation, and clears CR4.VMXE",
     NEEDS(&need_vmx, &need_own_handler))
{
    vmx_start();
    visits_begin(try_vmx);
    visit();
    CHECK_HEX(last_visit.cr4, 0, "CR4 in SMM");
    CHECK_VMX(in_smm.vmptrst, FAULT_UD, "VMPTRST in SMM");
}

TEST(smm, vmx, root_is_resumed, "25.14.2",
     "RSM returns to root operation, with the same current VMCS",
     NEEDS(&need_vmx, &need_own_handler))
{
    u64 vmcs = bench_start(), current = 0;

    visits_begin(NULL);
    visit();
    CHECK_BITS(read_cr4(), CR4_VMXE, CR4_VMXE, "CR4.VMXE");
    CHECK_VMX(vmptrst(&current), VMX_OK, "VMPTRST");
    CHECK_HEX(current, vmcs, "the current VMCS");
}

static void identify(struct smm_visit *it)
{
    (void)it;
    cpu_initial_apic_id();
}

TEST(smm, vmx, guest_is_resumed, "25.14.2",
     "an SMI in a guest causes no exit, nor does CPUID in its handler, and the guest goes on",
     NEEDS(&need_vmx, &need_own_handler))
{
    struct guest *guest = guest_new();

    visits_begin(identify);
    guest_use_msr_bitmaps();
    guest_call(guest, visit);
    EXPECT_END(guest, LABEL(guest_cpuid));
    CHECK_EQ(visits, 1, "the SMIs");
}

static void try_vmxe(struct smm_visit *it)
{
    (void)it;
    in_smm.setting_vmxe = try_write_cr4(read_cr4() | CR4_VMXE);
    write_cr4(read_cr4() & ~CR4_VMXE);
}

TEST(smm, vmx, vmxe_is_reserved, "25.14.3", "setting CR4.VMXE in SMM gives #GP(0)",
     NEEDS(&need_vmx, &need_own_handler))
{
    visits_begin(try_vmxe);
    visit();
    CHECK_FAULT(in_smm.setting_vmxe, FAULT_GP0, "setting it in SMM");
    CHECK_FAULT(try_write_cr4(read_cr4() | CR4_VMXE), NO_FAULT, "setting it outside");
}

/* The dual-monitor treatment. No test lets it become active. */

static bool is_listed(u64 unused)
{
    (void)unused;
    return vmx_caps()->basic & BASIC_DUAL_MONITOR;
}

static const struct need need_dual_monitor = {is_listed, 0, "no dual-monitor treatment",
                                              .first = &need_vmx_msrs};

TEST(smm, monitor, control_exists, "25.15.5",
     "where IA32_VMX_BASIC lists the treatment, its MSR can be read, and has no reserved bit set",
     NEEDS(&need_dual_monitor))
{
    CHECK_BITS(MSR_GET(IA32_SMM_MONITOR_CTL), MONITOR_CTL_RESERVED, 0, "IA32_SMM_MONITOR_CTL");
}

TEST(smm, monitor, control_is_closed_outside, "25.15.5", "outside SMM a write to it gives #GP(0)",
     NEEDS(&need_vmx_msrs))
{
    CHECK_FAULT(try_wrmsr(IA32_SMM_MONITOR_CTL, rdmsr_or_zero(IA32_SMM_MONITOR_CTL)), FAULT_GP0,
                "writing the value that it has");
    CHECK_FAULT(try_wrmsr(IA32_SYSENTER_CS, 0), NO_FAULT, "writing another MSR");
}

static void write_control(struct smm_visit *it)
{
    (void)it;
    in_smm.writing = try_wrmsr(IA32_SMM_MONITOR_CTL, in_smm.value);
}

static fault_t set_control(u64 value)
{
    in_smm.value = value;
    visits_begin(write_control);
    visit();
    return in_smm.writing;
}

static u64 control_before;

static void restore_control(void)
{
    set_control(control_before);
}

static void borrow_control(u64 value)
{
    control_before = MSR_GET(IA32_SMM_MONITOR_CTL);
    visits_begin(NULL);
    test_defer(restore_control);
    REQUIRE(CHECK_FAULT(set_control(value), NO_FAULT, "writing %#lx in SMM", value));
}

TEST(smm, monitor, control_is_open_inside, "25.15.5", "in SMM it takes a base, but no reserved bit",
     NEEDS(&need_dual_monitor, &need_own_handler))
{
    u64 base = physical_of(pages_alloc(1));

    borrow_control(base);
    CHECK_HEX(MSR_GET(IA32_SMM_MONITOR_CTL), base, "the MSR");
    FOR_EACH_BIT (bit, BIT(1) | BIT(11) | BIT(32))
        CHECK_FAULT(set_control(base | BIT(bit)), FAULT_GP0, "setting bit %u", bit);
}

/* The header has a wrong revision and wrong features, so that no order of checks gets past it. */
static u32 *offer_a_bad_monitor(void)
{
    u32 *header = pages_alloc(1);

    header[0] = field_of(vmx_caps()->misc, MISC_MSEG_REVISION) ^ 1;
    header[1] = BIT(1);
    borrow_control(physical_of(header) | SMM_MONITOR_VALID);
    return header;
}

static void check_refused(enum vmx_error error, const char *why)
{
    CHECK_VMX(bench_run(LABEL(do_vmcall)), VMX_FAIL(error), "VMCALL with %s", why);
}

TEST(smm, monitor, checks_the_vmcs, "25.15.6.1",
     "VMCALL starts no monitor without a current VMCS that is clear and has valid exit controls",
     NEEDS(&need_dual_monitor, &need_vmx, &need_own_handler))
{
    offer_a_bad_monitor();
    vmx_start();
    CHECK_VMX(bench_run(LABEL(do_vmcall)), VMX_FAIL_INVALID, "VMCALL with no current VMCS");
    bench_new_vmcs();
    REQUIRE(CHECK_VMX(bench_run(LABEL(do_vmlaunch)), VMX_EXITED, "VMLAUNCH"));
    check_refused(ERROR_VMCALL_NOT_CLEAR, "a launched VMCS");
    bench_new_vmcs();
    vmwrite(EXIT_CONTROLS, 0);
    check_refused(ERROR_VMCALL_EXIT_CONTROLS, "no exit control set");
}

TEST(smm, monitor, checks_the_header, "25.15.6.2",
     "VMCALL starts no monitor whose header has the wrong revision or features",
     NEEDS(&need_dual_monitor, &need_vmx, &need_own_handler))
{
    u32 *header = offer_a_bad_monitor();

    bench_start();
    check_refused(ERROR_VMCALL_MSEG_REVISION, "another revision");
    header[0] ^= 1;
    header[1] |= MSEG_64_BITS;
    check_refused(ERROR_VMCALL_MONITOR_FEATURES, "a reserved feature");
}
