#include "debug/store.h"

#include "arch/cpu.h"
#include "arch/string.h"
#include "debug/debugctl.h"
#include "kernel/borrow.h"
#include "kernel/header.h"
#include "kernel/log.h"
#include "kernel/memory.h"
#include "kernel/test.h"

#define NETBURST_SHIFT 4

const struct ds_caps *ds_caps(void)
{
    static struct ds_caps caps;
    static bool decoded;

    if (!decoded)
        caps = ds_decode(&this_cpu_source);
    decoded = true;
    return &caps;
}

static void describe(void)
{
    const struct ds_caps *caps = ds_caps();
    struct text pebs = text_of("%s", caps->architectural_pebs ? "architectural PEBS" : "no PEBS");

    if (caps->pebs)
        pebs = text_of("PEBS format %u, records of %u bytes%s", caps->format, caps->record_size,
                       caps->adaptive ? " and more" : "");
    log_comment("store: %s, %s", caps->bts ? "BTS" : "no BTS", pebs.chars);
}

DESCRIBE(store, describe);

static void stop_tracing(void)
{
    debugctl_write(0);
}

volatile struct ds_area *ds_claim(void)
{
    struct ds_area *area = pages_alloc(1);

    stop_tracing();
    if (msr_borrow(IA32_DS_AREA, (u64)area))
        return NULL;
    test_defer(stop_tracing);
    return area;
}

static u64 end_of_guard(const volatile struct ds_buffer *buffer)
{
    return align_up(buffer->maximum, PAGE_SIZE) + PAGE_SIZE;
}

/* Writing the pages also marks them accessed and dirty, as the processor needs them. */
void ds_rewind(volatile struct ds_buffer *buffer)
{
    buffer->index = buffer->base;
    memset((void *)buffer->base, DS_UNTOUCHED, end_of_guard(buffer) - buffer->base);
}

void ds_provide(volatile struct ds_buffer *buffer, size_t record_size, size_t capacity,
                size_t threshold)
{
    size_t size = capacity * record_size + 1;

    buffer->base = (u64)pages_alloc(align_up(size, PAGE_SIZE) / PAGE_SIZE + 1);
    buffer->maximum = buffer->base + size;
    buffer->threshold = threshold == NEVER ? end_of_guard(buffer) + PAGE_SIZE
                                           : buffer->base + threshold * record_size;
    ds_rewind(buffer);
}

size_t ds_touched_from(const volatile struct ds_buffer *buffer, u64 address)
{
    size_t count = 0;

    for (; address < end_of_guard(buffer); address++)
        count += *(const volatile u8 *)address != DS_UNTOUCHED;
    return count;
}

u64 bts_flags(u64 flags)
{
    return this_cpu.family == 15 ? flags >> NETBURST_SHIFT : flags;
}
