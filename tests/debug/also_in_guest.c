#include "tests/debug/also_in_guest.h"

#include "vmx/kernel_guest.h"

static void run_in_a_guest(const struct test *test)
{
    kernel_guest_begin();
    test->run(test->mode, test->row);
    /* This is no check that passes, so that a body which checks nothing still fails. */
    if (!kernel_guest_end())
        test_abort("the test did not end in the guest that it began in");
}

const struct setting in_a_guest = {&need_kernel_guest, run_in_a_guest};
