/* I/O breakpoints. Only the POST port is written; the DMA page registers after it are only read. */
#include "arch/io.h"
#include "arch/paging.h"
#include "kernel/memory.h"
#include "tests/debug/also_in_guest.h"
#include "tests/debug/common.h"

ONE_LABELS(in1);
ONE_LABELS(in2);
ONE_LABELS(in4);
ONE_LABELS(out1);

static struct probe *port_probe(enum mode mode, const struct label *start, u64 port)
{
    struct probe *probe = probe_new(mode, start);

    probe->regs.rdx = port;
    probe->regs.rsi = probe->regs.rdi = probe->regs.rbx;
    return probe;
}

TEST_IN_MODES(ALL_MODES, debug, io, traps_after, "18.3.1.2",
              "each slot traps after IN and after OUT")
{
    FOR_EACH_SLOT (slot) {
        struct probe *probe = port_probe(mode, LABEL(in1), PORT_POST);

        check_context("slot %u", slot);
        breakpoint_set(slot, BREAK_IO, PORT_POST, 1);
        EXPECT(probe, HIT_AT(in1_after, slot));

        probe = port_probe(mode, LABEL(out1), PORT_POST);
        breakpoint_set(slot, BREAK_IO, PORT_POST, 1);
        EXPECT(probe, HIT_AT(out1_after, slot));
    }
}

TEST_FUNCTION(every_overlap)
{
    static const struct one reads[] = {[1] = ONE_OF(in1), [2] = ONE_OF(in2), [4] = ONE_OF(in4)};
    int length = *(const int *)row;
    int first = PORT_POST + 8 - length;

    FOR_EACH_SLOT (slot) {
        for (int size = 1; size <= 4; size *= 2) {
            for (int offset = -size; offset <= length; offset++) {
                struct probe *probe = port_probe(mode, reads[size].start, first + offset);

                check_context("slot %u, %d-byte read at %d", slot, size, offset);
                breakpoint_set(slot, BREAK_IO, first, length);
                EXPECT_IF(probe, offset > -size && offset < length,
                          DEBUG_AFTER(&reads[size], DR6_B(slot)));
            }
        }
    }
}

#define LENGTH(length) \
    TEST_CASE(debug, io, length_##length, every_overlap, "18.2.5", \
              "a " #length "-byte I/O breakpoint matches just the accesses that overlap it", \
              .row = &(const int){length})

LENGTH(1);
LENGTH(2);
LENGTH(4);

TEST(debug, io, low_address_bits_masked, "18.2.5", "the length masks the low bits of the port")
{
    for (unsigned port = PORT_POST; port <= PORT_POST + 4; port += 4) {
        struct probe *probe = port_probe(mode, LABEL(in1), port);

        check_context("port %#x", port);
        breakpoint_set(0, BREAK_IO, PORT_POST + 3, 4);
        EXPECT_IF(probe, port == PORT_POST, HIT_AT(in1_after, 0));
    }
}

TEST_FUNCTION(other_form)
{
    const struct one *code = row;
    struct probe *probe = port_probe(mode, code->start, PORT_POST);

    breakpoint_set(1, BREAK_IO, PORT_POST + 1, 1);
    breakpoint_set(3, BREAK_IO, PORT_POST, 1);
    EXPECT(probe, DEBUG_AFTER(code, DR6_B(3)));
}

#define FORM(name, snippet, words) \
    ONE_LABELS(snippet); \
    TEST_CASE(debug, io, name, other_form, "18.3.1.2", words " matches its port", \
              .row = &(const struct one)ONE_OF(snippet))

FORM(in_immediate, in_immediate, "IN with an immediate operand");
FORM(out_immediate, out_immediate, "OUT with an immediate operand");
FORM(ins, op_ins, "INS");
FORM(outs, op_outs, "OUTS");

TEST(debug, io, port_is_zero_extended, "18.2.5", "an address above 64 Ki matches no port")
{
    struct probe *probe = port_probe(mode, LABEL(in1), BIT(16) | PORT_POST);

    breakpoint_set(0, BREAK_IO, BIT(16) | PORT_POST, 1);
    breakpoint_set(1, BREAK_IO, PORT_POST, 1);
    EXPECT(probe, HIT_AT(in1_after, 1));
}

TEST(debug, io, apart_from_memory, "18.2.4", "a port and the same address in memory are distinct")
{
    page_map(0, pages_alloc(1), PTE_OPEN);
    for (unsigned io = 0; io < 2; io++) {
        const struct one *code = io ? &(const struct one)ONE_OF(in1) : memory_access(false, 1);
        struct probe *probe = port_probe(mode, code->start, PORT_POST);

        probe->regs.rbx = PORT_POST;
        breakpoint_set(0, BREAK_ACCESS, PORT_POST, 1);
        breakpoint_set(1, BREAK_IO, PORT_POST, 1);
        EXPECT(probe, DEBUG_AFTER(code, DR6_B(io)));
    }
}

TEST(debug, io, refused_access_does_not_match, "18.3.1.2",
     "the I/O bitmap's #GP comes instead of the trap")
{
    struct probe *probe = port_probe(MODE_RING3, LABEL(in1), OPEN_PORTS);

    probe->regs.rflags &= ~RFLAGS_IOPL;
    probe->recover = LABEL(in1_after);
    breakpoint_set(0, BREAK_IO, OPEN_PORTS, 1);
    EXPECT(probe, FAULT_AT(in1, VECTOR_GP, 0));

    probe = port_probe(MODE_RING3, LABEL(in1), PORT_POST);
    probe->regs.rflags &= ~RFLAGS_IOPL;
    breakpoint_set(0, BREAK_IO, PORT_POST, 1);
    EXPECT(probe, HIT_AT(in1_after, 0));
}
