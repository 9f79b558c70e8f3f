#include "tests/vmx/guest/causes.h"

#include "arch/apic.h"
#include "arch/paging.h"
#include "kernel/memory.h"

static void set_tpr(struct guest *guest, bool due)
{
    (void)guest;
    vmwrite(VIRTUAL_APIC_ADDRESS, physical_of(pages_alloc(1)));
    vmwrite(APIC_ACCESS_ADDRESS, physical_of(pages_alloc(1)));
    vmwrite(TPR_THRESHOLD, due);
    guest_control(CTL_TPR_SHADOW, true);
    guest_control(CTL_APIC_ACCESSES, true);
}

static void set_mtf(struct guest *guest, bool due)
{
    (void)guest;
    vmwrite(ENTRY_EVENT, due ? EVENT(EVENT_OTHER, 0) : 0);
}

static void set_debug(struct guest *guest, bool due)
{
    (void)guest;
    vmwrite(GUEST_PENDING_DEBUG, due ? PENDING_ENABLED | DR6_B(0) : 0);
    guest_breakpoint(0, BREAK_WRITE, 0);
}

static void set_timer(struct guest *guest, bool due)
{
    (void)guest;
    vmwrite(TIMER_VALUE, 0);
    guest_control(CTL_PREEMPTION_TIMER, due);
}

static void set_nmi_window(struct guest *guest, bool due)
{
    (void)guest;
    guest_control(CTL_NMI_WINDOW_EXITING, due);
}

static void set_nmi(struct guest *guest, bool due)
{
    (void)guest;
    if (due)
        nmi_hold();
    else
        vmwrite(GUEST_INTERRUPTIBILITY, 0);
}

static void set_interrupt_window(struct guest *guest, bool due)
{
    (void)guest;
    guest_control(CTL_INTERRUPT_WINDOW_EXITING, due);
}

static void set_interrupt(struct guest *guest, bool due)
{
    (void)guest;
    guest_control(CTL_EXTERNAL_INTERRUPT_EXITING, true);
    if (due)
        apic_raise(VECTOR_IPI);
    else
        apic_reset();
}

const struct cause cause_tpr = {
    "the TPR threshold", set_tpr, {.reason = REASON_TPR_BELOW_THRESHOLD}};
const struct cause cause_mtf = {
    "a pending MTF exit", set_mtf, {.reason = REASON_MONITOR_TRAP_FLAG}};
const struct cause cause_timer = {"the timer", set_timer, {.reason = REASON_PREEMPTION_TIMER}};
const struct cause cause_nmi_window = {
    "the NMI window", set_nmi_window, {.reason = REASON_NMI_WINDOW}};
const struct cause cause_nmi = {"an NMI", set_nmi, {.event = EVENT(EVENT_NMI, VECTOR_NMI)}};
const struct cause cause_interrupt = {
    "an interrupt", set_interrupt, {.reason = REASON_EXTERNAL_INTERRUPT}};
const struct cause cause_interrupt_window = {
    "the interrupt window", set_interrupt_window, {.reason = REASON_INTERRUPT_WINDOW}};
const struct cause cause_debug = {
    "a pending #DB", set_debug, {.event = EVENT(EVENT_EXCEPTION, VECTOR_DB), .undefined = ~0UL}};

bool expect_cause(struct check_site site, struct guest *guest, const struct cause *cause)
{
    struct exit exit = cause->exit;

    check_context("%s", cause->name);
    exit.at = LABEL(guest_nop);
    exit.inactive = vmread(GUEST_ACTIVITY) != ACTIVITY_ACTIVE;
    return guest_expect(site, guest, &exit);
}

struct guest *guest_for_causes(bool virtual_nmis)
{
    struct guest *guest = guest_start(MODE_LONG, LABEL(guest_nop));

    if (virtual_nmis)
        guest_use_virtual_nmis(guest);
    guest_set_bits(GUEST_RFLAGS, RFLAGS_IF, true);
    return guest;
}
