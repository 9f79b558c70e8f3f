#include "system/host.h"

#include "arch/apic.h"
#include "kernel/log.h"
#include "kernel/options.h"

static bool host_listens(u64 unused)
{
    (void)unused;
    return options.inject;
}

const struct need need_injection = {.met = host_listens,
                                    .lacking = "only a host can raise it, and so needs inject=on"};

void host_inject_error(const struct machine_error *error)
{
    test_progress();
    log_comment("asks the host for: mce %u %u %#lx %#lx %#lx %#lx", apic_id(), error->bank,
                error->status, error->global_status, error->address, error->misc);
}

void host_pulse_lint1(void)
{
    test_progress();
    log_comment("asks the host for: nmi");
}
