/*
 * Breakpoints hold linear addresses. Slot 0 gets the offset within the segment, and must not
 * hit.
 */
#include "arch/msr.h"
#include "tests/debug/also_in_guest.h"
#include "tests/debug/common.h"

#define BASE 0x3210U

static void expect_linear_store(struct probe *probe, const struct label *after)
{
    breakpoint_set(0, BREAK_WRITE, probe->regs.rbx, 1);
    breakpoint_set(1, BREAK_WRITE, probe->linear, 1);
    probe->regs.rax = 0x5a;
    EXPECT(probe, {FAULT(VECTOR_DB, 0), after, .causes = DR6_B(1)});
    CHECK_HEX(probe->data[0], 0x5a, "the byte at the linear address");
}

static struct probe *storing_with_base(enum mode mode, u32 base)
{
    struct probe *probe = probe_new(mode, LABEL(store1));

    if (mode_info[mode].code_bits != 16) {
        probe->regs.ds = segment_add(base, FLAT_LIMIT, SEG_DATA32);
        probe->regs.rbx = (u32)(probe->linear - base);
    }
    return probe;
}

TEST_IN_MODES(MODES_16_AND_32, debug, segment, data_base, "18.2.1",
              "a data breakpoint matches the base of DS plus the offset")
{
    expect_linear_store(storing_with_base(mode, BASE), LABEL(store1_after));
}

TEST_IN_MODES(MODES_32, debug, segment, data_base_wraps, "18.2.1",
              "the sum of base and offset wraps at 4 GiB before it is compared")
{
    expect_linear_store(storing_with_base(mode, 0xc0000000), LABEL(store1_after));
}

TEST(debug, segment, fs_and_gs_base, "18.2.6", "in 64-bit mode the bases of FS and GS count")
{
    struct probe *probe = probe_new(mode, LABEL(store_fs));

    wrmsr(IA32_FS_BASE, BASE);
    probe->regs.rbx -= BASE;
    expect_linear_store(probe, LABEL(store_fs_after));

    probe = probe_new(mode, LABEL(store_gs));
    wrmsr(IA32_GS_BASE, 64 * GIB);
    probe->regs.rbx -= 64 * GIB;
    expect_linear_store(probe, LABEL(store_gs_after));
}

TEST(debug, segment, ds_base_ignored, "18.2.6", "in 64-bit mode the base of DS does not count")
{
    struct probe *probe = probe_new(mode, LABEL(store1));

    probe->regs.ds = segment_add(MIB, FLAT_LIMIT, SEG_DATA32);
    breakpoint_set(0, BREAK_WRITE, probe->linear + MIB, 1);
    breakpoint_set(1, BREAK_WRITE, probe->linear, 1);
    EXPECT(probe, HIT_AT(store1_after, 1));
}

static struct probe *counting_with_base(enum mode mode)
{
    struct probe *probe = probe_new(mode, LABEL(count));

    if (mode_info[mode].code_bits != 16) {
        probe->code_base = BASE;
        probe->regs.cs = segment_add(BASE, FLAT_LIMIT, SEG_CODE32);
        probe->regs.rip -= BASE;
    }
    return probe;
}

static struct probe *breaking_with_base(enum mode mode)
{
    struct probe *probe = counting_with_base(mode);

    breakpoint_set(0, BREAK_EXECUTE, label_ip(LABEL(count_second), mode) - probe->code_base, 1);
    probe_break_at(probe, 1, LABEL(count_second));
    return probe;
}

TEST_IN_MODES(MODES_16_AND_32, debug, segment, code_base, "18.2.1",
              "an instruction breakpoint matches the base of CS plus the offset, and pushes the "
              "offset")
{
    EXPECT(breaking_with_base(mode), HIT_AT(count_second, 1));
}

static bool code_base_counts(u64 always)
{
    enum mode mode = test_mode();
    struct probe *probe;

    if (!always && !mode_segment_base(mode))
        return true;
    probe = breaking_with_base(always ? MODE_PROT32 : mode);
    probe_run(probe);
    breakpoints_clear();
    return probe->count && probe->events[0].dr6 & DR6_B(1);
}

const struct need need_code_base = {code_base_counts, true,
                                    .lacking = "debug.segment.code_base_* fails"};
const struct need need_mode_code_base = {code_base_counts, false,
                                         .lacking = "debug.segment.code_base_* fails"};

TEST_IN_MODES(MODES_32, debug, segment, step_pushes_the_offset, "18.3.1.4",
              "a single-step trap pushes the offset within CS")
{
    struct probe *probe = counting_with_base(mode);

    probe->regs.rflags |= RFLAGS_TF;
    EXPECT(probe, STEP_AT(count_second), STEP_AT(count_third), STEP_AT(count_end));
}
