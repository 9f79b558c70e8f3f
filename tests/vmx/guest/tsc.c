/* The time-stamp counter as a guest sees it (21.4). */
#include "arch/msr.h"
#include "arch/paging.h"
#include "kernel/borrow.h"
#include "kernel/memory.h"
#include "tests/vmx/guest/guest.h"

#define OFFSET (BIT(56) + BIT(31))
#define AUX 0x5a5a

static u64 scaled(u64 tsc, u64 multiplier)
{
    return (unsigned __int128)tsc * multiplier / TSC_MULTIPLIER_ONE;
}

static void check_reading(struct guest *guest, struct step code, u64 multiplier, u64 offset)
{
    u64 before = read_tsc_in_order();

    guest->registers.rcx = IA32_TIME_STAMP_COUNTER;
    if (EXPECT_RUNS(guest, code))
        CHECK_RANGE(guest_edx_eax(guest) - offset, scaled(before, multiplier),
                    scaled(read_tsc_in_order(), multiplier), "%s less the offset",
                    code.start->name);
}

static struct guest *reader(void)
{
    struct guest *guest = guest_start(MODE_LONG, LABEL(guest_rdtsc));

    if (vmx_offers(vmx_caps(), CTL_MSR_BITMAPS))
        guest_use_msr_bitmaps();
    if (vmx_offers(vmx_caps(), CTL_RDTSCP))
        guest_control(CTL_RDTSCP, true);
    return guest;
}

TEST_FUNCTION(run_offset)
{
    static const u64 offsets[] = {OFFSET, -OFFSET};
    const struct step *code = row;
    struct guest *guest = reader();

    for (size_t i = 0; i < COUNT_OF(offsets); i++) {
        vmwrite(TSC_OFFSET, offsets[i]);
        for (unsigned on = 0; on <= 1; on++) {
            check_context("offset %#lx, control %u", offsets[i], on);
            guest_control(CTL_TSC_OFFSETTING, on);
            check_reading(guest, *code, TSC_MULTIPLIER_ONE, on * offsets[i]);
        }
    }
}

#define ROW(name, snippet, what, ...) \
    STEP_LABELS(snippet); \
    TEST_CASE(vmx, tsc, name, run_offset, "21.4", \
              what " adds the offset if, and only if, the control is set", \
              NEEDS(NEED_CONTROL(TSC_OFFSETTING), __VA_ARGS__), \
              .row = &(const struct step)STEP_OF(snippet))

ROW(offset, guest_rdtsc, "RDTSC", NULL);
ROW(offset_of_rdtscp, guest_rdtscp, "RDTSCP", NEED_CONTROL(RDTSCP));
ROW(offset_of_rdmsr, guest_rdmsr, "RDMSR", NEED_CONTROL(MSR_BITMAPS));

TEST(vmx, tsc, aux, "21.4", "RDTSCP in a guest reads IA32_TSC_AUX", NEEDS(NEED_CONTROL(RDTSCP)))
{
    struct guest *guest = reader();

    msr_borrow(IA32_TSC_AUX, AUX);
    EXPECT_RUNS(guest, STEP(guest_rdtscp));
    CHECK_HEX(guest->registers.rcx, AUX, "RCX");
}

TEST(vmx, tsc, scaling, "later TSC scaling",
     "RDTSC, RDTSCP and RDMSR multiply before they add the offset, if both controls are set",
     NEEDS(NEED_CONTROL(TSC_SCALING), NEED_CONTROL(RDTSCP), NEED_CONTROL(MSR_BITMAPS)))
{
    static const u64 multipliers[] = {TSC_MULTIPLIER_ONE / 2, TSC_MULTIPLIER_ONE * 7 / 3};
    struct guest *guest = reader();

    vmwrite(TSC_OFFSET, OFFSET);
    for (size_t i = 0; i < COUNT_OF(multipliers); i++) {
        vmwrite(TSC_MULTIPLIER, multipliers[i]);
        for (unsigned set = 0; set < 4; set++) {
            bool offsetting = set & 1;
            bool scaling = set & 2;
            u64 multiplier = offsetting && scaling ? multipliers[i] : TSC_MULTIPLIER_ONE;

            check_context("multiplier %#lx, offsetting %u, scaling %u", multipliers[i], offsetting,
                          scaling);
            guest_control(CTL_TSC_OFFSETTING, offsetting);
            guest_control(CTL_TSC_SCALING, scaling);
            check_reading(guest, STEP(guest_rdtsc), multiplier, offsetting * OFFSET);
            check_reading(guest, STEP(guest_rdtscp), multiplier, offsetting * OFFSET);
            check_reading(guest, STEP(guest_rdmsr), multiplier, offsetting * OFFSET);
        }
    }
}

TEST(
    vmx, tsc, stored_without_offset, "23.4",
    "the store list gets the host's TSC, from between the guest's last reading and the host's next",
    NEEDS(NEED_CONTROL(TSC_OFFSETTING)))
{
    struct guest *guest = reader();
    struct msr_entry *list = pages_alloc(1);

    list->index = IA32_TIME_STAMP_COUNTER;
    vmwrite(EXIT_STORE_ADDRESS, physical_of(list));
    vmwrite(EXIT_STORE_COUNT, 1);
    vmwrite(TSC_OFFSET, OFFSET);
    guest_control(CTL_TSC_OFFSETTING, true);
    EXPECT_RUNS(guest, STEP(guest_rdtsc));
    CHECK_RANGE(list->value, guest_edx_eax(guest) - OFFSET, read_tsc_in_order(), "the stored TSC");
}
