/* Counters outside the architectural PMU: what NetBurst's, the uncore's and the L3's have in
 * common. */
#pragma once

#include "counters.h"

/* How one counter turns events into counts. */
struct wiring {
    uint64_t events; /* a bit for each */
    bool in_kernel, in_user;
    bool by_cycles; /* then it counts the cycles with `least` events or more */
    unsigned least;
    bool invert, edge;
};

struct bank {
    unsigned width;
    bool (*is_wanted)(unsigned counter, enum event event); /* NULL: every event that is wired */
    void (*counted)(unsigned counter, bool wrapped);

    uint64_t running;
    uint64_t watched; /* something happens at their next count */
    struct wiring wiring[COUNTER_LIMIT];
    uint64_t value[COUNTER_LIMIT];

    uint64_t asserted;
    unsigned in_cycle[COUNTER_LIMIT];
    uint64_t in_sample[COUNTER_LIMIT];
};

extern struct bank netburst_bank, uncore_bank, xeon_l3_bank;

/* Starts a counter so, or with NULL stops it. */
void bank_wire(struct bank *bank, unsigned counter, const struct wiring *wiring);

bool banks_running(void);
void banks_note(enum event event, unsigned amount);
void banks_end_cycles(unsigned count);

/* For a loop: how many more samples of it, up to `most`, can pass unseen; and their passing. */
void banks_start_sample(void);
uint64_t banks_room(uint64_t most);
void banks_repeat(uint64_t samples);
