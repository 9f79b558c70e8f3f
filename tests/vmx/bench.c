#include "tests/vmx/bench.h"

u64 bench_new_vmcs(void)
{
    u64 region = vmx_new_vmcs();
    struct vmcs vmcs;

    vmcs_init(&vmcs);
    vmcs_set_snippet_host(&vmcs, MODE_LONG);
    vmcs.field[GUEST_RIP] = label_ip(LABEL(exiting_guest), MODE_LONG);
    vmcs_write(&vmcs, NULL);
    return region;
}

u64 bench_start(void)
{
    vmx_start();
    return bench_new_vmcs();
}

vmx_result bench_run(const struct label *snippet)
{
    struct trap_frame frame = snippet_frame(MODE_LONG, snippet);

    return vmx_run_snippet(MODE_LONG, &frame);
}
