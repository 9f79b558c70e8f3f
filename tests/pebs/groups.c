/* The groups of an adaptive record. */
#include "kernel/memory.h"
#include "tests/lbr/stack.h"
#include "tests/pebs/sampling.h"

#define LATER "later adaptive PEBS"
#define XMM_BYTES 256
#define BRANCHES 8

static struct sample sample_with(struct sampling *it, u64 groups, u64 expected)
{
    struct sample sample;

    check_context("groups %#lx", groups);
    it->groups = groups;
    sampling_run(it);
    REQUIRE(CHECK_EQ(it->count, 1, "records"));
    sample = sampling_record(it, 0);
    CHECK_EQ(sample.size, pebs_record_size(expected), "the size that the record gives");
    REQUIRE(
        CHECK_BITS(sample.groups, ALL_GROUPS, expected & ALL_GROUPS, "the groups that it names"));
    return sample;
}

TEST(pebs, group, every_mix, LATER,
     "each mix of groups gives a record of their sizes, which says what it holds, in their order",
     NEEDS(&need_adaptive))
{
    struct sampling *it = sampling_new(1, LONG_PERIOD);

    for (u64 mix = 0; mix <= (lbr_caps()->depth >= BRANCHES ? ALL_GROUPS : ALL_GROUPS & ~GROUP_LBR);
         mix++) {
        u64 groups = mix | (mix & GROUP_LBR ? GROUP_LBR_ENTRIES(BRANCHES) : 0);
        struct sample sample = sample_with(it, groups, groups);

        if (groups & GROUP_REGISTERS)
            check_planted(it, &sample);
    }
}

TEST(pebs, group, needs_the_counters_bit, LATER,
     "a counter whose adaptive bit is clear gives a basic record, whatever groups are set",
     NEEDS(&need_adaptive))
{
    struct sampling *it = sampling_new(1, LONG_PERIOD);

    sample_with(it, GROUP_MEMORY | GROUP_XMM, GROUP_MEMORY | GROUP_XMM);
    it->select &= ~SELECT_ADAPTIVE;
    sample_with(it, GROUP_MEMORY | GROUP_XMM, 0);
}

TEST(pebs, group, xmm, LATER, "the XMM group holds all sixteen registers", NEEDS(&need_adaptive))
{
    struct sampling *it = sampling_new(1, LONG_PERIOD);
    u8 *planted = pages_alloc(1);
    struct sample sample;

    for (size_t i = 0; i < XMM_BYTES; i++)
        planted[i] = UINT8_MAX - i;
    load_xmm(planted);
    sample = sample_with(it, GROUP_REGISTERS | GROUP_XMM, GROUP_REGISTERS | GROUP_XMM);
    for (size_t i = 0; i < XMM_BYTES / sizeof(u64); i++)
        CHECK_HEX(((const u64 *)sample.xmm)[i], ((const u64 *)planted)[i], "half %zu of XMM%zu",
                  i % 2, i / 2);
}

TEST(pebs, group, lbr, LATER,
     "the LBR group holds as many of the newest branches as were asked for",
     NEEDS(&need_adaptive, &need_lbr))
{
    const u64 groups = GROUP_XMM | GROUP_LBR | GROUP_LBR_ENTRIES(BRANCHES);
    const struct branch again = {label_ip(LABEL(planted_branch), MODE_LONG),
                                 .to = label_ip(LABEL(planted_loop), MODE_LONG)};
    struct sampling *it = sampling_new(1, LONG_PERIOD);
    struct sample sample;

    stack_claim();
    it->records_branches = true;
    sample = sample_with(it, groups, groups);
    for (size_t age = 0; age < BRANCHES; age++) {
        const u64 *words = sample.branches + 3 * age;

        CHECK_BRANCH(lbr_unpack(words[0], words[1], words[2]), again, "the branch of age %zu", age);
    }
}
