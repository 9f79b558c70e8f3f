/* When a data breakpoint traps, and which instructions count as an access. */
#include "arch/paging.h"
#include "kernel/memory.h"
#include "tests/debug/also_in_guest.h"
#include "tests/debug/common.h"

TEST_IN_MODES(ALL_MODES, debug, data, traps_after, "18.3.1.2",
              "the handler finds the store done and the next instruction not begun")
{
    struct probe *probe = probe_new(mode, LABEL(store4));

    breakpoint_set(1, BREAK_WRITE, probe->linear, 4);
    probe->regs.rax = 0x12345678;
    if (EXPECT(probe, HIT_AT(store4_after, 1)))
        CHECK_HEX(probe->events[0].data, 0x12345678, "memory, in the handler");
}

TEST(debug, data, load_completes, "18.3.1.2", "the handler finds the value already loaded")
{
    struct probe *probe = probe_new(mode, LABEL(load1));

    probe->data[0] = 0x5a;
    breakpoint_set(1, BREAK_ACCESS, probe->linear, 1);
    if (EXPECT(probe, HIT_AT(load1_after, 1)))
        CHECK_HEX(probe->events[0].frame.rax, 0x5a, "the register, in the handler");
}

TEST(debug, data, not_on_fetch, "18.2.4", "fetching an instruction is not a read")
{
    struct probe *probe = probe_new(mode, LABEL(load1));

    breakpoint_set(0, BREAK_ACCESS, label_linear(LABEL(load1), mode), 1);
    EXPECT_NONE(probe);

    probe = probe_new(mode, LABEL(load1));
    probe->regs.rbx = label_linear(LABEL(load1), mode);
    breakpoint_set(0, BREAK_ACCESS, probe->regs.rbx, 1);
    EXPECT(probe, HIT_AT(load1_after, 0));
}

/* Stores through a new mapping of the data, with breakpoints there and at `other`. */
static void check_data_alias(u64 page, u64 other)
{
    struct probe *probe = probe_new(MODE_LONG, LABEL(store1));

    page_map(page, (const void *)probe->linear, PTE_OPEN);
    probe->regs.rbx = page;
    breakpoint_set(0, BREAK_WRITE, other ? other : probe->linear, 1);
    breakpoint_set(1, BREAK_WRITE, page, 1);
    EXPECT(probe, HIT_AT(store1_after, 1));
}

TEST(debug, data, linear_not_physical, "18.2.1", "another mapping of the same bytes does not match")
{
    check_data_alias(SPARE_LINEAR, 0);
}

TEST(debug, data, all_64_bits_count, "18.2.6", "addresses that differ only above bit 31 differ")
{
    check_data_alias(4 * GIB + SPARE_LINEAR, SPARE_LINEAR);
    check_data_alias(BITS(63, 32) + SPARE_LINEAR, SPARE_LINEAR);
}

struct usage {
    struct one code;
    bool reads;
    bool writes;
    int stack_offset; /* where RSP starts, from the watched bytes; for stack instructions only */
};

static void check_usage(enum mode mode, const struct usage *usage, enum breakpoint_kind kind)
{
    struct probe *probe = probe_new(mode, usage->code.start);

    check_context("%s breakpoint", kind == BREAK_WRITE ? "write" : "read/write");
    probe->regs.rsi = probe->regs.rdi = probe->linear;
    probe->regs.rdx = 64;
    if (mode == MODE_RING3)
        probe->regs.rsp = probe->linear + (u64)usage->stack_offset;
    /* RET goes there, and CMPXCHG finds that it differs from the accumulator. */
    *(volatile u64 *)probe->data = label_ip(usage->code.after, mode);
    breakpoint_set(2, kind, probe->linear, 4);
    EXPECT_IF(probe, usage->writes || (usage->reads && kind == BREAK_ACCESS),
              DEBUG_AFTER(&usage->code, DR6_B(2)));
}

TEST_FUNCTION(instruction_usage)
{
    const struct usage control = {.code = *memory_access(false, 1), .reads = true};

    check_usage(mode, row, BREAK_WRITE);
    check_usage(mode, row, BREAK_ACCESS);
    check_usage(mode, &control, BREAK_ACCESS);
}

#define USAGE(name, what, ...) USAGE_IN(MODE_LONG, name, what, __VA_ARGS__)
#define USAGE_IN(which, name, what, ...) \
    ONE_LABELS(via_##name); \
    TEST_CASE(debug, access, name, instruction_usage, "18.3.1.2", what, .mode = (which), \
              .row = &(const struct usage){.code = ONE_OF(via_##name), __VA_ARGS__})

USAGE(add, "a write counts even if the value stays the same", .writes = true);
USAGE(compare, "CMP only reads", .reads = true);
USAGE(exchange, "XCHG writes", .writes = true);
USAGE(locked, "a locked update writes", .writes = true);
USAGE(failed_cmpxchg, "CMPXCHG writes even when its comparison fails", .writes = true);
USAGE(bit_offset, "BTS writes where its bit offset leads", .writes = true);
USAGE(untaken_cmov, "CMOV reads even when it does not move", .reads = true);
USAGE(sse_load, "the last bytes of a 16-byte load count", .reads = true);
USAGE(sse_store, "the last bytes of a 16-byte store count", .writes = true);
USAGE(nontemporal, "a non-temporal store writes", .writes = true);
USAGE(x87_load, "an x87 load reads", .reads = true);
USAGE(x87_store, "an x87 store writes", .writes = true);
USAGE(sgdt, "SGDT writes", .writes = true);
USAGE(stos, "STOS writes", .writes = true);
USAGE(scas, "SCAS only reads", .reads = true);
USAGE(xlat, "XLAT reads", .reads = true);
USAGE(lea, "LEA is no access", .reads = false);
USAGE(long_nop, "a NOP with a memory operand is no access", .reads = false);

/* In ring 3, so that the frames of the traps go to another stack. */
USAGE_IN(MODE_RING3, push, "PUSH writes", .writes = true, .stack_offset = 8);
USAGE_IN(MODE_RING3, pop, "POP only reads", .reads = true);
USAGE_IN(MODE_RING3, call, "CALL writes, and traps at its target", .writes = true,
         .stack_offset = 8);
USAGE_IN(MODE_RING3, return, "RET reads, and traps at its target", .reads = true);
