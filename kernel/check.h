/*
 * Checks. Each takes the value seen, the value expected, and printf arguments that say what the
 * value is. A check that fails prints all that, fails the test, returns false and lets it go on.
 */
#pragma once

#include "kernel/fault_text.h"

struct check_site {
    const char *file;
    unsigned line;
};

#define HERE ((struct check_site){__FILE__, __LINE__})

#define CHECK_EQ(actual, expected, ...) check_equal(HERE, actual, expected, __VA_ARGS__)
#define CHECK_RANGE(actual, least, most, ...) check_range(HERE, actual, least, most, __VA_ARGS__)
#define CHECK_FAULT(actual, expected, ...) check_fault(HERE, actual, expected, __VA_ARGS__)

/* Compares the bits under `mask`, and prints in hexadecimal. */
#define CHECK_BITS(actual, mask, expected, ...) \
    check_bits(HERE, actual, mask, expected, __VA_ARGS__)
#define CHECK_HEX(actual, expected, ...) check_bits(HERE, actual, ~0UL, expected, __VA_ARGS__)

/* Ends the test if a check failed: REQUIRE(CHECK_EQ(...)). */
#define REQUIRE(check) ((check) ? (void)0 : test_give_up())

/* A line in the log that judges nothing. */
#define NOTE(...) check_note(HERE, __VA_ARGS__)

PRINTF(4, 5)
bool check_equal(struct check_site site, u64 actual, u64 expected, const char *what, ...);
PRINTF(5, 6)
bool check_range(struct check_site site, u64 actual, u64 least, u64 most, const char *what, ...);
PRINTF(4, 5)
bool check_fault(struct check_site site, fault_t actual, fault_t expected, const char *what, ...);
PRINTF(5, 6)
bool check_bits(struct check_site site, u64 actual, u64 mask, u64 expected, const char *what, ...);
PRINTF(2, 3) void check_note(struct check_site site, const char *format, ...);

/* For new kinds of check: one of these two records the outcome. */
bool check_passed(void);
bool check_failed(struct check_site site, const char *what, const char *expected,
                  const char *actual);

/* False once the test has failed so often that the log only counts its failures. */
bool check_failures_are_shown(void);

/* Names the step of a sweep, in front of every failure until the next call. */
PRINTF(1, 2) void check_context(const char *format, ...);

/* These end the test as failed: after a failed check, or because the test itself is broken. */
_Noreturn void test_give_up(void);
PRINTF(1, 2) _Noreturn void test_abort(const char *format, ...);

/* For the runner: the counts since the last call, which starts them anew. */
struct check_tally {
    u64 passed;
    u64 failed;
};

struct check_tally check_collect(void);
