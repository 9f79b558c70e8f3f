#include "kernel/borrow.h"

#include "kernel/test.h"

static struct {
    u32 index;
    u64 value;
} borrowed[96];
static size_t borrowed_count;

static void give_back(void)
{
    while (borrowed_count) {
        borrowed_count--;
        try_wrmsr(borrowed[borrowed_count].index, borrowed[borrowed_count].value);
    }
}

fault_t msr_preserve(u32 index)
{
    fault_t fault;

    for (size_t i = 0; i < borrowed_count; i++)
        if (borrowed[i].index == index)
            return NO_FAULT;
    if (borrowed_count == COUNT_OF(borrowed))
        test_abort("the test borrowed more than %zu MSRs", COUNT_OF(borrowed));
    fault = try_rdmsr(index, &borrowed[borrowed_count].value);
    if (!fault) {
        borrowed[borrowed_count++].index = index;
        test_defer(give_back);
    }
    return fault;
}

fault_t msr_borrow(u32 index, u64 value)
{
    fault_t fault = msr_preserve(index);

    return fault ? fault : try_wrmsr(index, value);
}

void msr_set(struct check_site site, u32 index, u64 value)
{
    fault_t fault = msr_borrow(index, value);

    if (fault)
        REQUIRE(check_fault(site, fault, NO_FAULT, "writing %#lx to MSR %#x", value, index));
}

u64 msr_get(struct check_site site, u32 index)
{
    u64 value;
    fault_t fault = try_rdmsr(index, &value);

    if (fault)
        REQUIRE(check_fault(site, fault, NO_FAULT, "reading MSR %#x", index));
    return value;
}
