#include "selftest/host/tests_on_dump.h"

#include <setjmp.h>
#include <stdio.h>

#include "arch/msr.h"
#include "kernel/log.h"
#include "kernel/runner.h"
#include "vmx/operation.h"

extern const struct test *const tests_start[], *const tests_end[];

static const struct cpu_source *readings;
static struct vmx_caps caps;
static jmp_buf runner;

/* What the tests expect of the kernel. */

const struct vmx_caps *vmx_caps(void)
{
    return &caps;
}

fault_t try_rdmsr(u32 index, u64 *value)
{
    return readings->read_msr(index, value) ? NO_FAULT : FAULT_GP0;
}

const char *vmx_control_lacking(u64 control)
{
    return vmx_offers(&caps, control) ? NULL : control_name(control);
}

const struct need need_vmx_msrs = {.explain = vmx_control_lacking, .argument = CTL_ALWAYS};
const struct need need_vmx = {.explain = vmx_control_lacking, .argument = CTL_ALWAYS};

void log_comment(const char *format, ...)
{
    struct text text = {0};
    va_list args;

    va_start(args, format);
    text_add_list(&text, format, args);
    va_end(args);
    printf("# %s\n", text.chars);
}

void runner_abandon_test(void)
{
    longjmp(runner, 1);
}

static const char *outcome_of(const struct test *test)
{
    if (test_lacking(test))
        return "skip";
    if (!setjmp(runner))
        test->run(test->mode, test->row);
    return check_collect().failed ? "fail" : "pass";
}

void run_tests_on(const struct cpu_source *source)
{
    readings = source;
    vmx_caps_decode(&caps, source);
    for (const struct test *const *test = tests_start; test != tests_end; test++)
        printf("%s %s\n", (*test)->name, outcome_of(*test));
}
