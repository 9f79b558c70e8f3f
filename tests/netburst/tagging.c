/* Micro-ops that are tagged on their way, and counted or sampled as they retire (18.18.7, 18.18.8).
 */
#include "pmu/pebs.h"
#include "tests/netburst/probe.h"

#define HALF (SHORT_TURNS / 2)
#define TAGS 4
#define SAMPLES 5
#define ROOMY 32

static const struct work loading = {cache_hits, TURNS, 0}, storing = {stores, TURNS, 0};
static const struct work adding = {doubles, TURNS, 0}, missing = {cache_misses, LOADS, 0};

/* The counter that reads the tags is one that this ESCR reaches, which keeps it powered. */
static void tag_in_front_end(unsigned counter, struct netburst_event what)
{
    MSR_SET(escr_for(what.pair, counter), escr_value(what) | ESCR_RINGS(netburst_thread()));
}

static void check_front_end(struct netburst_event what, const struct work *tagged,
                            const struct work *other)
{
    struct setup reader = SETUP(IQ_COUNTER, FRONT_END_TAGGED);

    tag_in_front_end(reader.counter, what);
    CHECK_CONTRAST((&(struct contrast){*tagged, *other, HALF}), setup_count, &reader,
                   "front_end_event");
}

TEST(netburst, tag, front_end_loads, "18.18.7.2", "uop_type tags loads, and not stores",
     NEEDS(&need_netburst_counters))
{
    check_front_end((struct netburst_event)TAG_LOADS, &loading, &storing);
}

TEST(netburst, tag, front_end_stores, "18.18.7.2", "uop_type tags stores, and not loads",
     NEEDS(&need_netburst_counters))
{
    check_front_end((struct netburst_event)TAG_STORES, &storing, &loading);
}

/* An ESCR that only tags still needs one of its counters enabled (18.18.6.9). */
static void tag_additions(u64 flags)
{
    struct setup upstream = SETUP(next_bit(BLOCK_FLAME, 0), SCALAR_DOUBLES);

    upstream.escr |= flags;
    setup_load(&upstream, CCCR_ENABLE);
}

static u64 executed_with(unsigned tags)
{
    struct setup reader = SETUP(IQ_COUNTER, EXECUTION_TAGGED(tags));

    return setup_count(&adding, &reader);
}

TEST(netburst, tag, execution_values, "18.18.7.3",
     "execution_event counts the tag values that its mask names, and no other",
     NEEDS(&need_netburst_counters))
{
    for (unsigned tag = 0; tag < TAGS; tag++) {
        check_context("tag value %lu", BIT(tag));
        tag_additions(ESCR_TAG_ENABLE | ESCR_TAG(BIT(tag)));
        CHECK_RANGE(executed_with(BIT(tag)), HALF, UINT32_MAX, "the count with its mask bit");
        CHECK_RANGE(executed_with(low_bits(TAGS) & ~BIT(tag)), 0, STRAYS, "with the other three");
    }
}

TEST(netburst, tag, execution_needs_enable, "18.18.7.3",
     "an ESCR tags nothing without its tag enable", NEEDS(&need_netburst_counters))
{
    tag_additions(ESCR_TAG(1));
    CHECK_RANGE(executed_with(1), 0, STRAYS, "the count without it");
    tag_additions(ESCR_TAG_ENABLE | ESCR_TAG(1));
    CHECK_RANGE(executed_with(1), HALF, UINT32_MAX, "the count with it");
}

static void tag_replays(u64 flags)
{
    MSR_SET(MSR_PEBS_MATRIX_VERT, REPLAY_OF_LOADS);
    MSR_SET(IA32_PEBS_ENABLE, flags);
}

TEST(netburst, tag, replay, "18.18.7.4", "replay_event counts the loads that miss the first level",
     NEEDS(&need_netburst_counters))
{
    struct setup reader = SETUP(IQ_COUNTER, REPLAY_TAGGED);

    tag_replays(REPLAY_TAGGING | REPLAY_FIRST_LEVEL_MISS);
    CHECK_CONTRAST((&(struct contrast){BY_MISSES, LOADS / 16}), setup_count, &reader,
                   "replay_event");
    tag_replays(0);
    CHECK_RANGE(setup_count(&missing, &reader), 0, LOADS / 32, "the count with no cause named");
}

TEST(netburst, tag, kinds_are_independent, "18.18.7.1",
     "a tag from the front end is not seen by the other two detectors",
     NEEDS(&need_netburst_counters))
{
    struct setup front_end = SETUP(IQ_COUNTER, FRONT_END_TAGGED);
    struct setup replay = SETUP(IQ_COUNTER, REPLAY_TAGGED);
    struct setup execution = SETUP(IQ_COUNTER, EXECUTION_TAGGED(low_bits(TAGS)));

    tag_replays(0);
    tag_in_front_end(IQ_COUNTER, (struct netburst_event)TAG_LOADS);
    CHECK_RANGE(setup_count(&loading, &front_end), HALF, UINT32_MAX, "front_end_event");
    CHECK_RANGE(setup_count(&loading, &replay), 0, STRAYS, "replay_event");
    CHECK_RANGE(setup_count(&loading, &execution), 0, STRAYS, "execution_event");
}

/* PEBS, on tagged loads */

static bool has_pebs(u64 unused)
{
    (void)unused;
    return ds_caps()->pebs;
}

static const struct need need_pebs = {has_pebs, 0, "no PEBS", .first = &need_netburst_counters};

struct sampling {
    unsigned counter;
    u64 enables;
    u64 reload;
    size_t capacity, threshold;

    volatile struct ds_buffer *buffer;
    size_t records;
    bool interrupted;
};

static struct sampling usual(void)
{
    return (struct sampling){PEBS_COUNTER(netburst_thread()), REPLAY_TAGGING | PEBS_FOR_THIS_THREAD,
                             LONG_PERIOD, ROOMY, .threshold = NEVER};
}

/* The last period is half over when the work ends. */
static void sample(struct sampling *it)
{
    struct setup reader = SETUP(it->counter, FRONT_END_TAGGED);
    volatile struct ds_area *area = ds_claim();

    REQUIRE(CHECK_FAULT(area ? NO_FAULT : FAULT_GP0, NO_FAULT, "access to IA32_DS_AREA"));
    it->buffer = &area->pebs;
    ds_provide(it->buffer, ds_caps()->record_size, it->capacity, it->threshold);
    area->reset[0] = -it->reload & low_bits(NETBURST_WIDTH);
    reader.start = -LONG_PERIOD;
    tag_in_front_end(reader.counter, (struct netburst_event)TAG_LOADS);
    apic_set_pmi_entry(VECTOR_PMI);
    MSR_SET(IA32_PEBS_ENABLE, it->enables);
    setup_run(&reader, &(struct work){cache_hits, SAMPLES * LONG_PERIOD + LONG_PERIOD / 2, 0});
    setup_stop(&reader);
    MSR_SET(IA32_PEBS_ENABLE, 0);
    it->interrupted = pmi_is_waiting();
    it->records = (it->buffer->index - it->buffer->base) / ds_caps()->record_size;
}

TEST(netburst, pebs, records, "18.18.8", "each overflow leaves a record with the loop's registers",
     NEEDS(&need_pebs))
{
    struct sampling it = usual();

    sample(&it);
    REQUIRE(CHECK_RANGE(it.records, SAMPLES - 1, SAMPLES + 1, "the records"));
    for (size_t i = 0; i < SAMPLES - 1; i++) {
        struct sample seen = pebs_parse(it.buffer->base + i * ds_caps()->record_size);
        u64 left = (SAMPLES - i) * LONG_PERIOD - LONG_PERIOD / 2;

        check_context("record %zu", i);
        CHECK_RANGE(seen.regs.rip, (u64)cache_hits, (u64)cache_hits_end - 1, "RIP");
        CHECK_HEX(seen.regs.rsi, (u64)work_data(&loading), "RSI");
        CHECK_RANGE(seen.regs.rdi, left - LONG_PERIOD / 2, left + LONG_PERIOD / 2,
                    "the turns left, in RDI");
    }
}

TEST(netburst, pebs, reloads, "18.18.8.3", "after a record the counter starts from the reset value",
     NEEDS(&need_pebs))
{
    struct sampling it = usual();

    it.reload = LONG_PERIOD / 4;
    sample(&it);
    CHECK_RANGE(it.records, 3 * SAMPLES, 4 * SAMPLES, "the records, at a quarter of the period");
}

TEST(netburst, pebs, needs_its_enable, "18.19.3", "without this thread's enable there is no record",
     NEEDS(&need_pebs))
{
    struct sampling off = usual(), on = usual();

    off.enables = 0;
    sample(&off);
    CHECK_EQ(off.records, 0, "the records without it");
    sample(&on);
    CHECK_RANGE(on.records, 1, ROOMY, "the records with it");
}

TEST(netburst, pebs, has_one_counter, "18.18.8.3", "another counter of the block leaves no record",
     NEEDS(&need_pebs))
{
    struct sampling other = usual(), own = usual();

    other.counter = IQ_COUNTER;
    sample(&other);
    CHECK_EQ(other.records, 0, "the records of counter %u", other.counter);
    sample(&own);
    CHECK_RANGE(own.records, 1, ROOMY, "the records of counter %u", own.counter);
}

TEST(netburst, pebs, threshold_interrupts, "18.18.8.4", "a PMI comes once the threshold is reached",
     NEEDS(&need_pebs))
{
    struct sampling far = usual(), near = usual();

    sample(&far);
    CHECK_EQ(far.interrupted, false, "a PMI below the threshold");
    near.threshold = 2;
    sample(&near);
    CHECK_EQ(near.interrupted, true, "a PMI after %zu records, with a threshold of 2",
             near.records);
}

TEST(netburst, pebs, stops_when_full, "18.18.8", "a full buffer neither wraps nor overruns",
     NEEDS(&need_pebs))
{
    struct sampling it = usual();

    it.capacity = 3;
    sample(&it);
    CHECK_RANGE(it.records, it.capacity - 1, it.capacity, "the records");
    CHECK_EQ(ds_touched_from(it.buffer, it.buffer->maximum), 0, "bytes written beyond the buffer");
}
