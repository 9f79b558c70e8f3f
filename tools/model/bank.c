#include "bank.h"

#include <string.h>

#include "faults.h"
#include "loop.h"

#define FAULTY_CEILING 32768

static struct bank *const banks[] = {&netburst_bank, &uncore_bank, &xeon_l3_bank};

#define FOR_EACH_RUNNING(bank, counter) \
    for (struct bank *const *each = banks, *bank; each < banks + LENGTH(banks) && (bank = *each); \
         each++) \
        FOR_EACH_COUNTER (counter, (bank)->running)

static struct wiring with_faults(struct wiring wiring)
{
    wiring.in_kernel |= FAULT(OS_FILTER_IGNORED);
    wiring.in_user |= FAULT(USER_FILTER_IGNORED);
    wiring.by_cycles &= !FAULT(MASK_IGNORED);
    wiring.invert &= !FAULT(INVERT_IGNORED);
    wiring.edge &= !FAULT(EDGE_IGNORED);
    if (FAULT(EVENT_IGNORED) && wiring.events)
        wiring.events = bit(INSTRUCTIONS);
    if (FAULT(ONLY_INSTRUCTIONS_COUNT))
        wiring.events &= bit(INSTRUCTIONS);
    return FAULT(DEAD_COUNTERS) ? (struct wiring){0} : wiring;
}

void bank_wire(struct bank *bank, unsigned counter, const struct wiring *wiring)
{
    if (has(bank->running, counter) != (wiring != NULL))
        loop_start_over();
    bank->running &= ~bit(counter);
    if (!wiring) {
        bank->asserted &= ~bit(counter);
        return;
    }
    bank->running |= bit(counter);
    bank->wiring[counter] = with_faults(*wiring);
}

bool banks_running(void)
{
    return netburst_bank.running || uncore_bank.running || xeon_l3_bank.running;
}

static uint64_t room_of(const struct bank *bank, unsigned counter)
{
    return ~bank->value[counter] & ones(bank->width);
}

static void advance(struct bank *bank, unsigned counter, uint64_t amount)
{
    bool wrapped = amount > room_of(bank, counter);

    if (!amount)
        return;
    bank->in_sample[counter] += amount;
    bank->value[counter] = (bank->value[counter] + amount) & ones(bank->width);
    if (FAULT(COUNTS_LEVEL_OFF) && bank->value[counter] > FAULTY_CEILING)
        bank->value[counter] = FAULTY_CEILING;
    bank->counted(counter, wrapped);
}

void banks_note(enum event event, unsigned amount)
{
    if (!amount || !banks_running())
        return;
    FOR_EACH_RUNNING(bank, counter)
    {
        const struct wiring *wiring = &bank->wiring[counter];

        if (!has(wiring->events, event) || !(counters_ring ? wiring->in_user : wiring->in_kernel) ||
            (bank->is_wanted && !bank->is_wanted(counter, event)))
            continue;
        if (wiring->by_cycles)
            bank->in_cycle[counter] += amount;
        else
            advance(bank, counter, amount);
    }
}

void banks_end_cycles(unsigned count)
{
    if (!banks_running())
        return;
    FOR_EACH_RUNNING(bank, counter)
    {
        const struct wiring *wiring = &bank->wiring[counter];
        bool holds = wiring->by_cycles &&
                     (bank->in_cycle[counter] / count >= wiring->least) != wiring->invert;

        if (holds)
            advance(bank, counter, wiring->edge ? !has(bank->asserted, counter) : count);
        bank->asserted = (bank->asserted & ~bit(counter)) | (holds ? bit(counter) : 0);
        bank->in_cycle[counter] = 0;
    }
}

void banks_start_sample(void)
{
    for (size_t i = 0; i < LENGTH(banks); i++)
        memset(banks[i]->in_sample, 0, sizeof(banks[i]->in_sample));
}

uint64_t banks_room(uint64_t most)
{
    FOR_EACH_RUNNING(bank, counter)
    {
        uint64_t room = has(bank->watched, counter) ? 0 : room_of(bank, counter);

        if (bank->in_sample[counter] && room / bank->in_sample[counter] < most)
            most = room / bank->in_sample[counter];
    }
    return most;
}

void banks_repeat(uint64_t samples)
{
    FOR_EACH_RUNNING(bank, counter)
    advance(bank, counter, samples * bank->in_sample[counter]);
}
