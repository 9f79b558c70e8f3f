/* Seeded pseudo-random numbers (the SplitMix64 generator). The state is any 64-bit value. */
#pragma once

#include "arch/types.h"

static inline u64 random_next(u64 *state)
{
    u64 value = *state += 0x9e3779b97f4a7c15;

    value = (value ^ value >> 30) * 0xbf58476d1ce4e5b9;
    value = (value ^ value >> 27) * 0x94d049bb133111eb;
    return value ^ value >> 31;
}

static inline u64 random_below(u64 *state, u64 bound)
{
    return random_next(state) % bound;
}
