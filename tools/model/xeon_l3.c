#include "xeon_l3.h"

#include "bank.h"
#include "faults.h"
#include "msr.h"
#include "part.h"

#define FIRST 0x107cc
#define GLOBAL_CTL 0x107d8
#define COUNTERS 8
#define FIRST_SNOOP 2
#define FIRST_BUS 4

/* The Xeon MP's last two. Of its events, only this one is modelled. */
#define LATENCY_CONTROL 6
#define LATENCY_COUNT 7

/* Bits of the high half. */
#define QUEUE_EMPTY 15
#define QUEUE_ACTIVE 17
#define IS_BUS_EVENT 26
#define LATENCY_ENABLE 26
#define SATURATE 27

static uint32_t controls[COUNTERS];
static uint64_t frozen, overflowed;

static bool is_xeon_mp(void)
{
    return part.kin == NETBURST && part.model < 6;
}

static bool is_there(void)
{
    return part.has_l3 && (part.kin == NETBURST || (part.kin == CORE_2 && part.model == 0x1d));
}

/* The only transaction is a demand read by the first agent, and nobody snoops. */
static uint64_t events_of(unsigned counter)
{
    uint32_t control = controls[counter];
    bool matches = has(control, 0) && has(control, 4) && slice(control, 6, 6) &&
                   slice(control, 12, 3) && slice(control, 15, 7);

    if (is_xeon_mp())
        return counter == LATENCY_COUNT && (has(controls[LATENCY_CONTROL], LATENCY_ENABLE) ||
                                            (FAULT(LOCAL_ENABLE_IGNORED) && xeon_l3_bank.running))
                   ? bit(LLC_MISSES)
                   : 0;
    if (counter < FIRST_BUS && control && FAULT(L3_ATTRIBUTES_IGNORED))
        return bit(LLC_MISSES);
    if (counter < FIRST_BUS)
        return counter < FIRST_SNOOP && matches ? bit(LLC_MISSES) : 0;
    if (!has(control, IS_BUS_EVENT))
        return 0;
    return (has(control, QUEUE_EMPTY) ? bit(REFERENCE_CYCLES) : 0) |
           (has(control, QUEUE_ACTIVE) || slice(control, 0, 9) ? bit(LLC_MISSES) : 0);
}

static void rewire(void)
{
    for (unsigned counter = 0; counter < COUNTERS; counter++) {
        struct wiring wiring = {.events = events_of(counter), .in_kernel = true, .in_user = true};

        bank_wire(&xeon_l3_bank, counter, wiring.events && !has(frozen, counter) ? &wiring : NULL);
    }
}

static void counted(unsigned counter, bool wrapped)
{
    if (!wrapped)
        return;
    overflowed |= bit(counter);
    if (has(controls[counter], SATURATE) && !FAULT(L3_NEVER_SATURATES)) {
        xeon_l3_bank.value[counter] = UINT32_MAX;
        bank_wire(&xeon_l3_bank, counter, NULL);
    }
}

struct bank xeon_l3_bank = {.width = 32, .counted = counted};

static void store(unsigned counter, uint64_t value)
{
    controls[counter] = value >> 32;
    xeon_l3_bank.value[counter] = value & ones(FAULT(COUNTERS_HAVE_32_BITS) ? 16 : 32);
    overflowed &= ~bit(counter);
    rewire();
}

static void command(unsigned slot, uint64_t value)
{
    (void)slot;
    FOR_EACH_COUNTER (counter, FAULT(L3_COMMANDS_IGNORED) ? 0 : slice(value, 16, COUNTERS)) {
        if (has(value, 0))
            frozen |= bit(counter);
        if (has(value, 1))
            frozen &= ~bit(counter);
        if (has(value, 2))
            xeon_l3_bank.value[counter] = 0;
    }
    rewire();
}

struct msr xeon_l3_msr(uint32_t index)
{
    unsigned counter = index - FIRST;

    if (is_there() && counter < COUNTERS)
        return (struct msr){MSR_PRESENT,
                            (uint64_t)controls[counter] << 32 | xeon_l3_bank.value[counter],
                            .store = store, .slot = counter};
    if (is_there() && !is_xeon_mp() && index == GLOBAL_CTL)
        return (struct msr){MSR_PRESENT, overflowed << 48, .store = command};
    return FOREIGN_MSR;
}

bool xeon_l3_rdpmc(uint32_t index, uint64_t *value)
{
    unsigned counter = index - (part.kin == NETBURST ? 18 : 2);

    if (!is_there() || counter >= COUNTERS)
        return false;
    *value = xeon_l3_bank.value[counter];
    return true;
}
