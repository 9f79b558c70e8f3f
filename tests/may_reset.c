/* The tests that end in a reset or a stall if the processor, or its chipset, gets them wrong. */
#include "kernel/test.h"

const char may_reset_globs[] =
    "vmx.root.init_is_blocked,vmx.root.a20m_is_blocked,vmx.entry.activity_*,"
    "vmx.entry.event_type_other,vmx.*.*triple*,vmx.abort.*,vmx.apic.fetch_exits,"
    "vmx.signal.shutdown_*";
