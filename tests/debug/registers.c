/* The debug registers as registers: what they hold, and who may touch them. */
#include "tests/debug/also_in_guest.h"
#include "tests/debug/common.h"

/* Safe in DR6 and in DR7: there it only sets conditions, and enables nothing. */
#define HARMLESS 0x11110000UL

/* clang-format off */
#define NARROW_RING0(...) MODES_32(__VA_ARGS__); IN_REAL(__VA_ARGS__)
/* clang-format on */

/* Runs one MOV with the accumulator as its operand. */
static fault_t move(enum mode mode, const struct label *instruction, u64 *value)
{
    struct trap_frame frame = snippet_frame(mode, instruction);
    fault_t fault;

    frame.rax = *value;
    fault = snippet_try(mode, &frame);
    *value = frame.rax;
    return fault;
}

static fault_t try_write(enum mode mode, unsigned number, u64 value)
{
    return move(mode, mov_to_dr[number].start, &value);
}

static u64 must_read(enum mode mode, unsigned number)
{
    u64 value = 0;

    CHECK_FAULT(move(mode, mov_from_dr[number].start, &value), NO_FAULT, "reading DR%u", number);
    return value;
}

static u64 register_bits(enum mode mode)
{
    return mode_info[mode].code_bits == 64 ? ~0UL : UINT32_MAX;
}

TEST_IN_MODES(RING0_MODES, debug, regs, address_holds_every_bit, "18.2.1",
              "DR0 to DR3 each keep any value, canonical or not")
{
    FOR_EACH_BIT (bit, register_bits(mode)) {
        FOR_EACH_SLOT (slot)
            CHECK_FAULT(try_write(mode, slot, BIT(bit) ^ slot), NO_FAULT, "writing DR%u", slot);
        FOR_EACH_SLOT (slot)
            CHECK_HEX(must_read(mode, slot), BIT(bit) ^ slot, "DR%u", slot);
    }
}

TEST_IN_MODES(NARROW_RING0, debug, regs, write_clears_high_half, "18.2.6",
              "outside 64-bit mode a read sees the low half, and a write zeroes the high half")
{
    FOR_EACH_SLOT (slot) {
        dr_set_address(slot, 0x0000123489abcdef);
        CHECK_BITS(must_read(mode, slot), UINT32_MAX, 0x89abcdef, "DR%u, read", slot);
        CHECK_HEX(dr_address(slot), 0x0000123489abcdef, "DR%u after the read", slot);
        CHECK_FAULT(try_write(mode, slot, 0xffffffff87654321), NO_FAULT, "writing DR%u", slot);
        CHECK_HEX(dr_address(slot), 0x87654321, "DR%u after the write", slot);
    }
}

static void check_encoding(enum mode mode, const struct label *write, const struct label *read)
{
    u64 pattern = 0x0123456789abcdef & register_bits(mode);
    u64 value = pattern;

    CHECK_FAULT(move(mode, write, &value), NO_FAULT, "the write");
    CHECK_HEX(dr_address(0), pattern, "DR0 after the write");
    dr_set_address(0, pattern);
    value = 0;
    CHECK_FAULT(move(mode, read, &value), NO_FAULT, "the read");
    CHECK_HEX(value, pattern, "the value read");
}

TEST_IN_MODES(RING0_MODES, debug, regs, size_prefix_ignored, "18.2.6",
              "an operand-size prefix does not shorten the move")
{
    check_encoding(mode, LABEL(dr0_write_prefixed), LABEL(dr0_read_prefixed));
}

TEST_IN_MODES(RING0_MODES, debug, regs, mod_bits_ignored, "18.2",
              "the operand is a register, whatever the mod field says")
{
    check_encoding(mode, LABEL(dr0_write_mod0), LABEL(dr0_read_mod0));
}

TEST(debug, regs, only_eight_exist, "18.2", "REX.R names no debug register")
{
    u64 value = 0;

    CHECK_FAULT(move(mode, LABEL(dr8_read), &value), FAULT_UD, "reading DR8");
    CHECK_FAULT(move(mode, LABEL(dr8_write), &value), FAULT_UD, "writing DR8");
    CHECK_FAULT(try_write(mode, 0, 0), NO_FAULT, "writing DR0");
}

TEST(debug, regs, lock_refused, "18.2", "a LOCK prefix makes the move undefined")
{
    u64 value = 0;

    CHECK_FAULT(move(mode, LABEL(dr0_read_locked), &value), FAULT_UD, "with LOCK");
    CHECK_FAULT(move(mode, LABEL(from_dr0), &value), NO_FAULT, "without LOCK");
}

TEST_IN_MODES(RING3_MODES, debug, regs, privileged, "18.2",
              "no debug register can be read or written above ring 0")
{
    for (unsigned number = 0; number < DR_COUNT; number++) {
        u64 before = must_read(MODE_LONG, number);
        u64 value = 1;

        CHECK_FAULT(try_write(mode, number, HARMLESS | DR6_BS), FAULT_GP0, "writing DR%u", number);
        CHECK_HEX(must_read(MODE_LONG, number), before, "DR%u afterwards", number);
        CHECK_FAULT(move(mode, mov_from_dr[number].start, &value), FAULT_GP0, "reading DR%u",
                    number);
        CHECK_HEX(value, 1, "the destination afterwards");
    }
}

static void check_alias(enum mode mode, unsigned alias, u64 first, u64 second)
{
    unsigned real = alias + 2;

    CHECK_FAULT(try_write(mode, alias, first), NO_FAULT, "writing DR%u", alias);
    CHECK_HEX(must_read(mode, real), first, "DR%u after a write to DR%u", real, alias);
    CHECK_FAULT(try_write(mode, real, second), NO_FAULT, "writing DR%u", real);
    CHECK_HEX(must_read(mode, alias), second, "DR%u after a write to DR%u", alias, real);
}

TEST_IN_MODES(RING0_MODES, debug, regs, dr4_is_dr6, "18.2.2", "with CR4.DE clear, DR4 is DR6")
{
    check_alias(mode, 4, DR6_IDLE | DR6_BS, DR6_IDLE | DR6_B(2));
}

TEST_IN_MODES(RING0_MODES, debug, regs, dr5_is_dr7, "18.2.2", "with CR4.DE clear, DR5 is DR7")
{
    check_alias(mode, 5, DR7_IDLE | HARMLESS, DR7_IDLE | DR7_LE);
}

TEST_IN_MODES(RING0_MODES, debug, regs, de_reserves_dr4_dr5, "18.2.2",
              "with CR4.DE set, DR4 and DR5 are undefined and the other six are not")
{
    write_cr4(read_cr4() | CR4_DE);
    for (unsigned number = 0; number < DR_COUNT; number++) {
        fault_t expected = number == 4 || number == 5 ? FAULT_UD : NO_FAULT;
        u64 value = 0;

        CHECK_FAULT(move(mode, mov_from_dr[number].start, &value), expected, "reading DR%u",
                    number);
        CHECK_FAULT(try_write(mode, number, HARMLESS), expected, "writing DR%u", number);
    }
}

struct high_half {
    unsigned number;
    u64 idle;
    u64 change;
};

TEST_FUNCTION(high_half_refused)
{
    const struct high_half *dr = row;

    FOR_EACH_BIT (bit, DR_RESERVED_HIGH) {
        check_context("bit %u", bit);
        CHECK_FAULT(try_write(mode, dr->number, dr->idle), NO_FAULT, "a write without it");
        CHECK_FAULT(try_write(mode, dr->number, dr->idle | dr->change | BIT(bit)), FAULT_GP0,
                    "a write with it");
        CHECK_HEX(must_read(mode, dr->number), dr->idle, "DR%u afterwards", dr->number);
    }
}

#define HIGH_HALF(topic, name, number, idle, change) \
    TEST_CASE(debug, topic, name, high_half_refused, "18.2.6", \
              "a one in bits 63:32 of DR" #number " gives #GP, and nothing is written", \
              .row = &(const struct high_half){number, idle, change})

HIGH_HALF(dr6, high_half_faults, 6, DR6_IDLE, DR6_BS);
HIGH_HALF(dr6, high_half_faults_as_dr4, 4, DR6_IDLE, DR6_BS);
HIGH_HALF(dr7, high_half_faults, 7, DR7_IDLE, HARMLESS);
HIGH_HALF(dr7, high_half_faults_as_dr5, 5, DR7_IDLE, HARMLESS);

static u64 written_back(unsigned number, u64 value)
{
    CHECK_FAULT(try_write(MODE_LONG, number, value), NO_FAULT, "writing %#lx", value);
    return must_read(MODE_LONG, number);
}

TEST(debug, dr6, causes_are_writable, "18.2.3", "software can set and clear each status bit")
{
    FOR_EACH_BIT (bit, DR6_CAUSES)
        CHECK_HEX(written_back(6, DR6_IDLE | BIT(bit)), DR6_IDLE | BIT(bit), "DR6");
}

TEST(debug, dr6, fixed_ones, "18.2.3", "the reserved ones of DR6 survive a write of zeros")
{
    CHECK_BITS(written_back(6, DR6_BS), ~dr6_later_bits(), (DR6_IDLE & ~dr6_later_bits()) | DR6_BS,
               "DR6");
}

TEST(debug, dr6, fixed_zero, "18.2.3", "bit 12 of DR6 cannot be set")
{
    CHECK_HEX(written_back(6, UINT32_MAX), DR6_IDLE | DR6_CAUSES, "DR6 after a write of ones");
}

TEST(debug, dr7, fields_are_writable, "18.2.4", "each enable and condition bit reads back")
{
    /* An I/O condition is only defined with debug extensions on. */
    write_cr4(read_cr4() | CR4_DE);
    FOR_EACH_BIT (bit, DR7_ENABLES | DR7_LE | DR7_GE | DR7_CONDITIONS | dr7_later_bits())
        CHECK_HEX(written_back(7, DR7_IDLE | BIT(bit)), DR7_IDLE | BIT(bit), "DR7");
}

TEST(debug, dr7, fixed_one, "18.2.4", "bit 10 of DR7 cannot be cleared")
{
    CHECK_HEX(written_back(7, HARMLESS), DR7_IDLE | HARMLESS, "DR7");
}

TEST(debug, dr7, fixed_zeros, "18.2.4", "bits 12, 14 and 15 of DR7 cannot be set")
{
    FOR_EACH_BIT (bit, DR7_ZEROS)
        CHECK_HEX(written_back(7, DR7_IDLE | HARMLESS | BIT(bit)), DR7_IDLE | HARMLESS,
                  "DR7 after a write of bit %u", bit);
}
