/* RDPMC (volume 2B; the counters' indexes are in 18.13.1.1 and 18.15.1). */
#include "arch/cpu.h"
#include "arch/errata.h"
#include "arch/regs.h"
#include "kernel/snippet.h"
#include "tests/pmu/trial.h"

#define TURNS 10000
#define NEGATIVE (-0x12345678L)
#define FAR_BEYOND 64

static u64 plant(unsigned counter)
{
    counter_set(counter, NEGATIVE - counter);
    return (NEGATIVE - counter) & low_bits(counter_width(counter));
}

TEST(pmu, rdpmc, reads_each, "18.13.1.1", "it gives all bits of each general and fixed counter",
     NEEDS(&need_counters))
{
    pmu_claim();
    FOR_EACH_BIT (counter, pmu_counters()) {
        u64 planted = plant(counter);
        u64 value;

        check_context("%s", counter_name(counter).chars);
        if (CHECK_FAULT(try_rdpmc(rdpmc_index(counter), &value), NO_FAULT, "RDPMC"))
            CHECK_HEX(value, planted, "its value");
    }
}

TEST(pmu, rdpmc, missing_counter, "18.13.1.1", "an index with no counter gives #GP(0)",
     NEEDS(&need_counters))
{
    u64 general = pmu_counters() & ALL_GENERAL, fixed = pmu_counters() & ALL_FIXED;
    u64 unused;
    /* The first that is missing of each kind, where that is certain. */
    u64 missing =
        (erratum_of(&this_cpu, ERRATUM_RDPMC_REACHES_THE_L3) ? 0 : ~general & (general + 1)) |
        (fixed ? ~fixed & (fixed + BIT(FIXED(0))) : 0);

    CHECK_FAULT(try_rdpmc(0, &unused), NO_FAULT, "RDPMC of general counter 0");
    FOR_EACH_BIT (counter, missing)
        CHECK_FAULT(try_rdpmc(rdpmc_index(counter), &unused), FAULT_GP0, "RDPMC of %s",
                    counter_name(counter).chars);
    CHECK_FAULT(try_rdpmc(FAR_BEYOND, &unused), FAULT_GP0, "RDPMC of index %u", FAR_BEYOND);
}

static void spin_and_read(u64 turns, void *data)
{
    u64 *counter = data;

    spin(turns, NULL);
    try_rdpmc(rdpmc_index(counter[0]), &counter[1]);
}

TEST(pmu, rdpmc, while_running, "18.13.1.1", "it gives the count so far of a running counter",
     NEEDS(NEED_EVENT(INSTRUCTIONS)))
{
    struct trial *trial = trial_new(spin_and_read, TURNS);
    u64 *data = trial->data;

    FOR_EACH_BIT (counter, pmu_counters() & (ALL_GENERAL | BIT(FIXED(0)))) {
        data[0] = counter;
        trial_only(trial, counter, COUNTING);
        trial_run(trial);
        /* It does not serialize, so the last turns may still be under way. */
        CHECK_RANGE(data[1], TURNS, UINT32_MAX, "%s, instructions after %u turns of two",
                    counter_name(counter).chars, TURNS);
    }
}

/* The counter is enabled for no ring, so that it is in use and yet keeps its value. */
static void check_read(enum mode mode, bool pce, fault_t expected)
{
    struct trap_frame frame = snippet_frame(mode, LABEL(read_counter));
    u64 kept_bits = mode_info[mode].code_bits == 64 ? UINT64_MAX : UINT32_MAX;
    u64 planted = plant(0);

    check_context("CR4.PCE = %u", pce);
    counter_configure(0, SELECT_ENABLE | SELECT_INSTRUCTIONS);
    pmu_enable(BIT(0));
    write_cr4(with_field(read_cr4(), CR4_PCE, pce));
    frame.rax = frame.rdx = UINT64_MAX;
    frame.rcx = BITS(63, 32);
    if (CHECK_FAULT(snippet_try(mode, &frame), expected, "RDPMC of general counter 0") &&
        !expected) {
        CHECK_BITS(frame.rax, kept_bits, (u32)planted, "RAX");
        CHECK_BITS(frame.rdx, kept_bits, planted >> 32, "RDX");
    }
    counter_configure(0, 0);
}

TEST_IN_MODES(
    RING0_MODES, pmu, rdpmc, always_allowed, "18.13.1.1",
    "in ring 0 it works whatever CR4.PCE is, and uses only the low halves of its registers",
    NEEDS(&need_counters))
{
    pmu_claim();
    check_read(mode, false, NO_FAULT);
    check_read(mode, true, NO_FAULT);
}

TEST_IN_MODES(RING3_MODES, pmu, rdpmc, needs_pce, "18.13.1.1",
              "outside ring 0 it gives #GP(0) unless CR4.PCE is set", NEEDS(&need_counters))
{
    pmu_claim();
    check_read(mode, false, FAULT_GP0);
    check_read(mode, true, NO_FAULT);
}
