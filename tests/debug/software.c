/* The instructions that raise a debug event on purpose: INT3, INT1, INTO, and INT n like them. */
#include "tests/debug/also_in_guest.h"
#include "tests/debug/common.h"

#define MARKED_DR6 (DR6_IDLE | DR6_BT)

/* clang-format off */
#define GATED_RING3(...) IN_RING3(__VA_ARGS__); IN_USER32(__VA_ARGS__)
/* clang-format on */

static void close_gate(unsigned vector)
{
    trap_set_gate(vector, SEG_PRESENT | SEG_TYPE_INTERRUPT_GATE, IST_NONE);
}

TEST_IN_MODES(ALL_MODES, debug, int3, traps_after, "18.3.2",
              "INT3 and INT 3 raise #BP with the next address")
{
    EXPECT(probe_new(mode, LABEL(op_int3)), TRAP_AT(op_int3_after, VECTOR_BP));
    EXPECT(probe_new(mode, LABEL(op_int_3)), TRAP_AT(op_int_3_after, VECTOR_BP));
}

TEST(debug, int3, prefixes_count, "18.3.2", "the next address allows for prefixes")
{
    EXPECT(probe_new(mode, LABEL(int3_prefixed)), TRAP_AT(int3_prefixed_after, VECTOR_BP));
}

TEST_IN_MODES(GATED_RING3, debug, int3, needs_an_open_gate, "18.3.2",
              "a gate of DPL 0 turns INT3 into #GP")
{
    EXPECT(probe_new(mode, LABEL(op_int3)), TRAP_AT(op_int3_after, VECTOR_BP));
    close_gate(VECTOR_BP);
    EXPECT(probe_new(mode, LABEL(op_int3)), FAULT_AT(op_int3, VECTOR_GP, IDT_ERROR(VECTOR_BP)));
}

TEST(debug, int3, ignores_iopl_v86, "18.3.2",
     "in virtual-8086 mode a low IOPL stops INT 3, but not INT3", .mode = MODE_V86)
{
    struct probe *probe = probe_new(mode, LABEL(op_int3));

    /* The INT n that ends the snippet is stopped as well. */
    probe->regs.rflags &= ~RFLAGS_IOPL;
    EXPECT(probe, TRAP_AT(op_int3_after, VECTOR_BP), FAULT_AT(op_int3_end, VECTOR_GP, 0));

    probe = probe_new(mode, LABEL(op_int_3));
    probe->regs.rflags &= ~RFLAGS_IOPL;
    EXPECT(probe, FAULT_AT(op_int_3, VECTOR_GP, 0));
}

static void check_causeless(enum mode mode, const struct label *start, const struct label *after)
{
    struct probe *probe = probe_new(mode, start);

    write_dr6(MARKED_DR6);
    if (EXPECT(probe, {FAULT(VECTOR_DB, 0), after, .may_add = DR6_BT}))
        CHECK_HEX(probe->events[0].dr6, MARKED_DR6, "DR6");
}

TEST_IN_MODES(ALL_MODES, debug, int1, traps_after, "18.3.1",
              "byte F1 raises #DB with the next address, and DR6 unchanged")
{
    check_causeless(mode, LABEL(op_int1), LABEL(op_int1_after));
}

TEST_IN_MODES(GATED_RING3, debug, int1, passes_a_closed_gate, "18.3.1",
              "byte F1 is not held to the gate's DPL")
{
    close_gate(VECTOR_DB);
    EXPECT(probe_new(mode, LABEL(op_int1)), DEBUG_AT(op_int1_after, 0));
}

TEST_IN_MODES(BOTH_RINGS, debug, int1, as_int_n, "18.3.1",
              "INT 1 reaches the same handler, with DR6 unchanged")
{
    check_causeless(mode, LABEL(op_int_1), LABEL(op_int_1_after));
}

TEST_IN_MODES(GATED_RING3, debug, int1, only_int_n_needs_the_gate, "18.3.1",
              "a gate of DPL 0 stops INT 1, but not a real debug exception")
{
    close_gate(VECTOR_DB);
    EXPECT(probe_new(mode, LABEL(op_int_1)), FAULT_AT(op_int_1, VECTOR_GP, IDT_ERROR(VECTOR_DB)));
    EXPECT(probe_stepping(mode, LABEL(count_third)), STEP_AT(count_end));
}

static struct probe *overflowed(enum mode mode, const struct label *start)
{
    struct probe *probe = probe_new(mode, start);

    probe->regs.rflags |= RFLAGS_OF;
    return probe;
}

TEST_IN_MODES(MODES_16_AND_32, debug, into, traps_on_overflow, "18.3.1.4",
              "INTO raises #OF with the next address, and only if OF is set")
{
    EXPECT(overflowed(mode, LABEL(op_into)), TRAP_AT(op_into_after, VECTOR_OF));
    EXPECT_NONE(probe_new(mode, LABEL(op_into)));
}

TEST(debug, into, needs_an_open_gate, "18.3.1.4", "a gate of DPL 0 turns INTO into #GP",
     .mode = MODE_USER32)
{
    EXPECT(overflowed(mode, LABEL(op_into)), TRAP_AT(op_into_after, VECTOR_OF));
    close_gate(VECTOR_OF);
    EXPECT(overflowed(mode, LABEL(op_into)), FAULT_AT(op_into, VECTOR_GP, IDT_ERROR(VECTOR_OF)));
}

TEST(debug, into, undefined_in_64_bit_mode, "18.3.1.4", "in 64-bit mode INTO is #UD")
{
    EXPECT(overflowed(MODE_LONG, LABEL(into_byte)), TRAP_AT(into_byte, VECTOR_UD));
    EXPECT(overflowed(MODE_COMPAT, LABEL(op_into)), TRAP_AT(op_into_after, VECTOR_OF));
}
