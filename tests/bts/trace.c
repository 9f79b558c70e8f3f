#include "tests/bts/trace.h"

#include "arch/apic.h"
#include "tests/pmu/trial.h"

#define ROOMY 16

volatile struct ds_buffer *trace_buffer(size_t capacity, size_t threshold)
{
    volatile struct ds_area *area = ds_claim();

    REQUIRE(CHECK_FAULT(area ? NO_FAULT : FAULT_GP0, NO_FAULT, "access to IA32_DS_AREA"));
    ds_provide(&area->bts, sizeof(struct bts_record), capacity, threshold);
    return &area->bts;
}

bool trace_run(volatile struct ds_buffer *buffer, struct recording *it, u64 flags)
{
    const struct recording start = *it;
    bool undisturbed = false, interrupted = false;

    for (unsigned try = 0; try < MOST_TRIES && !undisturbed; try++) {
        *it = start;
        ds_rewind(buffer);
        apic_set_pmi_entry(VECTOR_PMI);
        undisturbed = recording_run(it, IA32_DEBUGCTL, bts_flags(flags), 0);
        interrupted = pmi_is_waiting();
    }
    return interrupted;
}

size_t trace_length(const volatile struct ds_buffer *buffer)
{
    u64 used = buffer->index - buffer->base;

    if (used % sizeof(struct bts_record) || buffer->index > buffer->maximum)
        REQUIRE(check_failed(HERE, "the index", "the place of a record in the buffer",
                             text_of("the base + %ld", used).chars));
    return used / sizeof(struct bts_record);
}

struct branch trace_record(const volatile struct ds_buffer *buffer, size_t number)
{
    const volatile struct bts_record *record = (const struct bts_record *)buffer->base + number;

    return (struct branch){.from = record->from, .to = record->to};
}

bool trace_expect(struct check_site site, struct recording *it, u64 flags)
{
    volatile struct ds_buffer *buffer = trace_buffer(ROOMY, NEVER);
    struct branch seen[ROOMY];
    size_t count;

    trace_run(buffer, it, flags);
    count = trace_length(buffer);
    for (size_t i = 0; i < count; i++)
        seen[i] = trace_record(buffer, i);
    return recording_check(site, it, seen, count, false) &&
           check_equal(site, ds_touched_from(buffer, buffer->index), 0,
                       "bytes written beyond the index");
}
