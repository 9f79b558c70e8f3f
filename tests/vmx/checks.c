#include "tests/vmx/checks.h"

bool check_vmx(struct check_site site, vmx_result actual, vmx_result expected, const char *what,
               ...)
{
    if (actual == expected)
        return check_passed();

    struct text text = {0};
    va_list args;

    va_start(args, what);
    text_add_list(&text, what, args);
    va_end(args);
    return check_failed(site, text.chars, vmx_result_text(expected).chars,
                        vmx_result_text(actual).chars);
}

static struct text reason_text(u64 reason)
{
    struct text text = text_of("%u (%s)", (u16)reason, exit_reason_name((u16)reason));

    if (reason & ~EXIT_BASIC_REASON)
        text_add(&text, " with flags %#lx", reason & ~EXIT_BASIC_REASON);
    return text;
}

bool check_reason(struct check_site site, enum exit_reason expected)
{
    u64 reason = vmread(EXIT_REASON);

    if (reason == expected)
        return check_passed();
    return check_failed(site, "the exit reason", reason_text(expected).chars,
                        reason_text(reason).chars);
}
