/* Declaring tests (docs/writing-tests.md). */
#pragma once

#include "arch/mode.h"
#include "kernel/check.h"

/* Something that a test cannot do without. If it is not met, the test skips with `lacking`. */
struct need {
    bool (*met)(u64 argument);
    u64 argument;
    const char *lacking;
    const struct need *first; /* is asked before this one, if there is one */

    /* Instead of `met` and `lacking`, where the words vary: what is lacking, or NULL. */
    const char *(*explain)(u64 argument);
};

/* What the first unmet need of a chain lacks, counted from its root; or NULL. */
const char *need_lacking(const struct need *need);

struct test;

/* Somewhere else to run a test's body: on the second processor, or inside a guest. */
struct setting {
    const struct need *need;
    void (*run)(const struct test *test);
};

/* tools/assay/catalog.py reads the first three members from the image. */
struct test {
    const char *name;
    const char *sdm; /* a section of the 2008 edition, "later TOPIC", or "-" */
    const char *summary;
    void (*run)(enum mode mode, const void *row);
    enum mode mode;
    const void *row;
    const struct need *needs[4];
    const struct setting *setting;
};

/* Why a test cannot run here, or NULL. */
const char *test_lacking(const struct test *test);

#define NEEDS(...) .needs = {__VA_ARGS__}

/* The head of a function that runs tests. */
#define TEST_FUNCTION(function) \
    static void function(__attribute__((unused)) enum mode mode, \
                         __attribute__((unused)) const void *row)

/* Registers a test that `function` runs. The rest may be NEEDS(), .mode, .row and .setting. */
#define TEST_CASE TEST_RECORD
#define TEST_RECORD(area, topic, behaviour, function, cites, what, ...) \
    __attribute__((section(".tests." #area "." #topic "." #behaviour))) \
    const struct test *const test_##area##_##topic##_##behaviour = &(const struct test) \
    { \
        .name = #area "." #topic "." #behaviour, .sdm = (cites), .summary = (what), \
        .run = (function), __VA_ARGS__ \
    }

/* Registers a test whose body follows. */
#define TEST(area, topic, behaviour, cites, what, ...) \
    TEST_FUNCTION(area##_##topic##_##behaviour); \
    TEST_CASE(area, topic, behaviour, area##_##topic##_##behaviour, cites, what, __VA_ARGS__); \
    TEST_FUNCTION(area##_##topic##_##behaviour)

/*
 * Registers one test for each mode in a list, which is a macro such as ALL_MODES. The body gets
 * `mode`. The test for 64-bit ring 0 has the plain name, and the others end in _ring3, _real, ...
 */
#define TEST_IN_MODES(modes, area, topic, behaviour, cites, what, ...) \
    TEST_FUNCTION(area##_##topic##_##behaviour); \
    modes(area, topic, behaviour, area##_##topic##_##behaviour, cites, what, __VA_ARGS__); \
    TEST_FUNCTION(area##_##topic##_##behaviour)

/* TEST_CASE, for one mode each. */
#define IN_LONG TEST_CASE
#define IN_RING3(...) IN_MODE(_ring3, MODE_RING3, "ring 3", __VA_ARGS__)
#define IN_COMPAT(...) IN_MODE(_compat, MODE_COMPAT, "compatibility mode", __VA_ARGS__)
#define IN_PROT32(...) IN_MODE(_prot32, MODE_PROT32, "32-bit mode", __VA_ARGS__)
#define IN_USER32(...) IN_MODE(_user32, MODE_USER32, "32-bit ring 3", __VA_ARGS__)
#define IN_UNPAGED(...) IN_MODE(_unpaged, MODE_UNPAGED, "paging off", __VA_ARGS__)
#define IN_V86(...) IN_MODE(_v86, MODE_V86, "virtual-8086 mode", __VA_ARGS__)
#define IN_REAL(...) IN_MODE(_real, MODE_REAL, "real mode", __VA_ARGS__)
#define IN_MODE(suffix, which, words, area, topic, behaviour, function, cites, what, ...) \
    TEST_CASE(area, topic, behaviour##suffix, function, cites, what " (" words ")", \
              .mode = (which), __VA_ARGS__)

/* clang-format off */
#define BOTH_RINGS(...) IN_LONG(__VA_ARGS__); IN_RING3(__VA_ARGS__)
#define RING0_MODES(...) \
    IN_LONG(__VA_ARGS__); IN_COMPAT(__VA_ARGS__); IN_PROT32(__VA_ARGS__); IN_REAL(__VA_ARGS__)
#define RING3_MODES(...) IN_RING3(__VA_ARGS__); IN_USER32(__VA_ARGS__); IN_V86(__VA_ARGS__)
#define MODES_32(...) IN_COMPAT(__VA_ARGS__); IN_PROT32(__VA_ARGS__)
#define MODES_16(...) IN_V86(__VA_ARGS__); IN_REAL(__VA_ARGS__)
#define MODES_32_AND_64(...) BOTH_RINGS(__VA_ARGS__); MODES_32(__VA_ARGS__)
#define MODES_16_AND_32(...) MODES_32(__VA_ARGS__); MODES_16(__VA_ARGS__)
#define ALL_MODES(...) MODES_32_AND_64(__VA_ARGS__); MODES_16(__VA_ARGS__)
/* clang-format on */

/* Tests that have passed on no target; tests/unproven.c lists them. */
struct unproven {
    const char *glob;
    const char *reason;
};

/* The log names these before they start; tests/may_reset.c lists them. */
extern const char may_reset_globs[];

/* The mode of the running test, for a need that depends on it. */
enum mode test_mode(void);

/* Runs `undo` when the test ends, however it ends. The last one deferred runs first. */
void test_defer(void (*undo)(void));

/* Tells the watchdog that a long test is getting on, which starts its time anew. */
void test_progress(void);
