#include "kernel/check.h"

#include "kernel/log.h"
#include "kernel/runner.h"

/* A sweep on a broken machine can fail thousands of times, and the serial line is slow. */
#define FAILURES_SHOWN 8
#define LARGEST_DECIMAL 0xfffff

/* Sets `text` from the variable arguments after `last`. */
#define TEXT_FROM_ARGUMENTS(text, last) \
    do { \
        va_list args; \
        va_start(args, last); \
        (text).length = 0; \
        (text).chars[0] = '\0'; \
        text_add_list(&(text), last, args); \
        va_end(args); \
    } while (0)

static struct check_tally tally;
static struct text context;

bool check_passed(void)
{
    tally.passed++;
    return true;
}

bool check_failed(struct check_site site, const char *what, const char *expected,
                  const char *actual)
{
    if (++tally.failed <= FAILURES_SHOWN)
        log_comment("%s:%u: %s%s%s: expected %s, got %s", site.file, site.line, context.chars,
                    context.length ? ": " : "", what, expected, actual);
    return false;
}

bool check_failures_are_shown(void)
{
    return tally.failed <= FAILURES_SHOWN;
}

static struct text number_text(u64 value)
{
    return value <= LARGEST_DECIMAL ? text_of("%lu", value) : text_of("%#lx", value);
}

bool check_equal(struct check_site site, u64 actual, u64 expected, const char *what, ...)
{
    struct text text;

    if (actual == expected)
        return check_passed();
    TEXT_FROM_ARGUMENTS(text, what);
    return check_failed(site, text.chars, number_text(expected).chars, number_text(actual).chars);
}

bool check_range(struct check_site site, u64 actual, u64 least, u64 most, const char *what, ...)
{
    struct text expected;
    struct text text;

    if (actual >= least && actual <= most)
        return check_passed();
    TEXT_FROM_ARGUMENTS(text, what);
    expected =
        most == UINT64_MAX ? text_of("at least %lu", least) : text_of("%lu to %lu", least, most);
    return check_failed(site, text.chars, expected.chars, text_of("%lu", actual).chars);
}

bool check_fault(struct check_site site, fault_t actual, fault_t expected, const char *what, ...)
{
    struct text text;

    if (actual == expected)
        return check_passed();
    TEXT_FROM_ARGUMENTS(text, what);
    return check_failed(site, text.chars, fault_text(expected).chars, fault_text(actual).chars);
}

bool check_bits(struct check_site site, u64 actual, u64 mask, u64 expected, const char *what, ...)
{
    struct text text;

    if ((actual & mask) == expected)
        return check_passed();
    TEXT_FROM_ARGUMENTS(text, what);
    if (~mask)
        text_add(&text, " & %#lx", mask);
    return check_failed(site, text.chars, text_of("%#lx", expected).chars,
                        text_of("%#lx", actual & mask).chars);
}

void check_note(struct check_site site, const char *format, ...)
{
    struct text text;

    TEXT_FROM_ARGUMENTS(text, format);
    log_comment("%s:%u: %s", site.file, site.line, text.chars);
}

void check_context(const char *format, ...)
{
    TEXT_FROM_ARGUMENTS(context, format);
}

void test_give_up(void)
{
    runner_abandon_test();
}

void test_abort(const char *format, ...)
{
    struct text text;

    TEXT_FROM_ARGUMENTS(text, format);
    log_comment("%s", text.chars);
    runner_abandon_test();
}

struct check_tally check_collect(void)
{
    struct check_tally collected = tally;

    if (tally.failed > FAILURES_SHOWN)
        log_comment("and %lu more failed checks", tally.failed - FAILURES_SHOWN);
    tally = (struct check_tally){0};
    context = (struct text){0};
    return collected;
}
