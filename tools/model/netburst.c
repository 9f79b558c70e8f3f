#include "netburst.h"

#include "bank.h"
#include "debug_store.h"
#include "faults.h"
#include "msr.h"
#include "part.h"
#include "pebs.h"
#include "pmi.h"
#include "readings.h"

enum {
    COUNTER = 0x300,
    CCCR = 0x360,
    PEBS_ENABLE = 0x3f1,
    PEBS_MATRIX_VERT = 0x3f2,
};

enum cccr_bit {
    EXTENDED_CASCADE = 11,
    ENABLE = 12,
    SINGLE_OR_ANY = 16,
    COMPARE = 18,
    COMPLEMENT = 19,
    EDGE = 24,
    FORCE_OVERFLOW = 25,
    PMI_TO_THREAD_0 = 26,
    PMI_TO_THREAD_1 = 27,
    CASCADE = 30,
    OVERFLOWED = 31,
};

#define COUNTERS 18
#define WIDTH 40
#define FAST_READ 31
#define PEBS_COUNTER 16
#define PEBS_FOR_THIS_THREAD 25
#define CCCR_BITS 0xcffff800

struct netburst netburst;
static uint64_t cccr[COUNTERS];

/* The interrupt and the record both wait for the event after the overflow. */
static uint64_t interrupt_due, record_due, record_now;

static bool is_cascaded(unsigned counter)
{
    static const uint8_t extended[COUNTERS] = {[12] = 16, [15] = 17, [16] = 17, [17] = 16};
    unsigned alternate = counter < 16 ? counter ^ 2 : counter - 2;

    if (FAULT(CASCADE_NEVER_ENDS) && has(cccr[counter], CASCADE) &&
        has(netburst_bank.running, counter))
        return true;
    return !FAULT(CASCADE_IGNORED) &&
           ((has(cccr[counter], CASCADE) && has(cccr[alternate], OVERFLOWED)) ||
            (has(cccr[counter], EXTENDED_CASCADE) && extended[counter] &&
             has(cccr[extended[counter]], OVERFLOWED)));
}

static uint64_t events_for(unsigned counter, uint32_t escr)
{
    uint64_t events = escr_events(escr);

    for (unsigned select = 0; select < 8 && FAULT(ESCR_SELECT_IGNORED); select++)
        if (escr_reached(counter, select))
            events |= escr_events(escr_reached(counter, select));
    return events | (FAULT(ESCR_SIDES_JOINED) ? escr_events(escr ^ 1) : 0);
}

static struct wiring wiring_of(unsigned counter, uint32_t escr)
{
    uint64_t control = cccr[counter], flags = netburst.escr[escr - FIRST_ESCR];
    uint64_t rings = slice(flags, 2, 2);

    if (escr_is_shared(escr) || FAULT(THREADS_CONFUSED))
        rings |= slice(flags, 0, 2);
    return (struct wiring){
        .events = events_for(counter, escr),
        .in_user = has(rings, 0),
        .in_kernel = has(rings, 1),
        .by_cycles = has(control, COMPARE) || (FAULT(COMPARE_IS_IMPLIED) && slice(control, 20, 4)),
        .least = slice(control, 20, 4) + 1,
        .invert = has(control, COMPLEMENT),
        .edge = has(control, EDGE),
    };
}

static void rewire(void)
{
    netburst.powered = 0;
    for (unsigned counter = 0; counter < COUNTERS; counter++)
        if (has(cccr[counter], ENABLE) || is_cascaded(counter) ||
            (FAULT(LOCAL_ENABLE_IGNORED) && slice(cccr[counter], 13, 3)))
            netburst.powered |= bit(counter);
    for (unsigned counter = 0; counter < COUNTERS; counter++) {
        uint32_t escr = escr_reached(counter, slice(cccr[counter], 13, 3));
        bool runs = has(netburst.powered, counter) && escr &&
                    slice(netburst.escr[escr - FIRST_ESCR], 25, 6) &&
                    (has(cccr[counter], SINGLE_OR_ANY) || FAULT(ACTIVE_THREADS_IGNORED));
        struct wiring wiring = runs ? wiring_of(counter, escr) : (struct wiring){0};

        bank_wire(&netburst_bank, counter, runs ? &wiring : NULL);
    }
}

static bool samples(unsigned counter)
{
    return (has(netburst.pebs_enable, PEBS_FOR_THIS_THREAD) || FAULT(PEBS_WITHOUT_ENABLE)) &&
           ds_area && (counter == PEBS_COUNTER || FAULT(PEBS_ON_EVERY_COUNTER));
}

static void counted(unsigned counter, bool wrapped)
{
    uint64_t control = cccr[counter];

    if (has(interrupt_due, counter))
        pmi_request();
    interrupt_due &= ~bit(counter);
    record_now |= record_due & bit(counter);
    /* A forced overflow that is already flagged has sent its interrupt, which masked the next. */
    if (wrapped || (has(control, FORCE_OVERFLOW) && !has(control, OVERFLOWED) &&
                    !FAULT(FORCE_OVERFLOW_IGNORED))) {
        cccr[counter] |= FAULT(STATUS_NEVER_SET) ? 0 : bit(OVERFLOWED);
        if (samples(counter))
            record_due |= bit(counter);
        else if (has(control, PMI_TO_THREAD_0) ||
                 (has(control, PMI_TO_THREAD_1) && FAULT(THREADS_CONFUSED)))
            interrupt_due |= bit(counter);
        rewire();
    }
    netburst_bank.watched = interrupt_due | record_due;
}

struct bank netburst_bank = {.width = WIDTH, .counted = counted};

void netburst_assist(const struct step *step)
{
    FOR_EACH_COUNTER (counter, record_now) {
        pebs_write_record(&(struct sample){.state = &step->before});
        if (!FAULT(PEBS_NO_RELOAD))
            netburst_bank.value[counter] =
                memory_number(ds_area + PEBS_RESET_VALUES, 8) & ones(WIDTH);
        cccr[counter] &= ~bit(OVERFLOWED);
    }
    record_due &= ~record_now;
    record_now = 0;
    netburst_bank.watched = interrupt_due | record_due;
}

static bool has_counters(void)
{
    return part.kin == NETBURST && has(msr_reading(0x1a0, bit(7)), 7);
}

bool netburst_rdpmc(uint32_t index, uint64_t *value)
{
    uint32_t counter = index & ~bit(FAST_READ);

    if (!has_counters() || counter >= COUNTERS)
        return false;
    *value = netburst_bank.value[counter] &
             ones(has(index, FAST_READ) && !FAULT(FAST_RDPMC_IS_SLOW) ? 32 : WIDTH);
    return true;
}

static uint64_t *register_at(uint32_t index)
{
    if (index - COUNTER < COUNTERS)
        return &netburst_bank.value[index - COUNTER];
    if (index - CCCR < COUNTERS)
        return &cccr[index - CCCR];
    if (index == PEBS_ENABLE || index == PEBS_MATRIX_VERT)
        return index == PEBS_ENABLE ? &netburst.pebs_enable : &netburst.matrix;
    return index - FIRST_ESCR <= LAST_ESCR - FIRST_ESCR && escr_exists(index)
               ? &netburst.escr[index - FIRST_ESCR]
               : NULL;
}

static void store(unsigned index, uint64_t value)
{
    if (index - COUNTER < COUNTERS)
        value &= ones(FAULT(COUNTERS_HAVE_32_BITS) ? 32 : WIDTH);
    if (index - CCCR < COUNTERS && !has(value, OVERFLOWED)) {
        interrupt_due &= ~bit(index - CCCR);
        record_due &= ~bit(index - CCCR);
    }
    *register_at(index) = value;
    rewire();
}

static void clear_overflows(void)
{
    for (unsigned counter = 0; counter < COUNTERS; counter++)
        cccr[counter] &= ~bit(OVERFLOWED);
}

struct msr netburst_msr(uint32_t index)
{
    const uint64_t *place = has_counters() ? register_at(index) : NULL;
    struct msr msr = {MSR_PRESENT, .store = store, .slot = index};

    if (!place)
        return FOREIGN_MSR;
    msr.value = *place;
    if (index - COUNTER < COUNTERS)
        return msr;
    if (!FAULT(RESERVED_BITS_STORED))
        msr.refused = index - CCCR < COUNTERS ? ~(uint64_t)CCCR_BITS : ~ones(31);
    if (FAULT(CONTROLS_LOSE_A_BIT))
        msr.value &= ~(bit(COMPARE) | bit(2));
    if (FAULT(STATUS_CLEARED_BY_READ) && index - CCCR < COUNTERS)
        msr.on_read = clear_overflows;
    return msr;
}
