/*
 * The reference model (docs/model.md) gives QEMU an Intel PMU, and more. It is written from the
 * manual and includes nothing of the kernel's, so that a wrong bit in one cannot hide in the other.
 */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#define LENGTH(array) (sizeof(array) / sizeof((array)[0]))

#define EXIT_NO_VERDICT 2

static inline uint64_t bit(unsigned position)
{
    return (uint64_t)1 << position;
}

static inline uint64_t ones(unsigned count)
{
    return count >= 64 ? UINT64_MAX : bit(count) - 1;
}

static inline bool has(uint64_t word, unsigned position)
{
    return word >> position & 1;
}

static inline uint64_t slice(uint64_t word, unsigned first, unsigned count)
{
    return word >> first & ones(count);
}

static inline uint64_t sign_extended(uint64_t word, unsigned count)
{
    return has(word, count - 1) ? word | ~ones(count) : word & ones(count);
}

/* Prints one line, and ends the program with EXIT_NO_VERDICT. */
__attribute__((format(printf, 1, 2))) _Noreturn void quit(const char *format, ...);

/* The same numbers in every run. */
unsigned random_below(unsigned limit);
