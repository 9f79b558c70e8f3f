/* Exits for I/O instructions. The only port that a guest really touches is the POST port. */
#include "arch/paging.h"
#include "kernel/memory.h"
#include "tests/vmx/guest/guest.h"

#define POST_PORT 0x80
#define PORTS 0x10000

/* The qualification (23.2.1). */
#define IO(port, size) ((u64)(port) << 16 | ((size)-1))
#define IO_IN BIT(3)
#define IO_STRING BIT(4)
#define IO_REP BIT(5)
#define IO_IMMEDIATE BIT(6)

STEP_LABELS(guest_in1);
STEP_LABELS(guest_in2);
STEP_LABELS(guest_in4);
STEP_LABELS(guest_out1);
STEP_LABELS(guest_in_immediate);
STEP_LABELS(guest_outs);
STEP_LABELS(guest_rep_ins);

static void access(struct guest *guest, enum mode mode, struct step code, u64 form, bool exits)
{
    guest_at(guest, mode, code.start);
    guest->registers.rdx = form >> 16;
    guest->registers.rcx = 1;
    guest->registers.rsi = guest->registers.rdi = guest->registers.rbx;
    if (!exits)
        EXPECT_END(guest, code.after);
    else if (EXPECT_EXIT(guest, .reason = REASON_IO, .at = code.start, .next = code.after,
                         .qualification = form) &&
             form & IO_STRING)
        CHECK_HEX(vmread(GUEST_LINEAR_ADDRESS), (u64)snippet_scratch(), "the linear address");
}

TEST(vmx, io, unconditional, "21.1.3", "each form of I/O causes an exit that describes it",
     NEEDS(NEED_CONTROL(IO_EXITING)))
{
    static const struct {
        struct step code;
        u64 form;
    } forms[] = {
        {STEP_OF(guest_in1), IO(POST_PORT, 1) | IO_IN},
        {STEP_OF(guest_in2), IO(POST_PORT, 2) | IO_IN},
        {STEP_OF(guest_in4), IO(POST_PORT, 4) | IO_IN},
        {STEP_OF(guest_out1), IO(POST_PORT, 1)},
        {STEP_OF(guest_in_immediate), IO(POST_PORT, 1) | IO_IN | IO_IMMEDIATE},
        {STEP_OF(guest_outs), IO(POST_PORT, 1) | IO_STRING},
        {STEP_OF(guest_rep_ins), IO(POST_PORT, 1) | IO_IN | IO_STRING | IO_REP},
    };
    struct guest *guest = guest_new();

    FOR_GUEST_MODES (each) {
        guest_control(CTL_IO_EXITING, true);
        for (size_t i = 0; i < COUNT_OF(forms); i++)
            access(guest, each, forms[i].code, forms[i].form, true);
        guest_control(CTL_IO_EXITING, false);
        access(guest, each, forms[0].code, forms[0].form, false);
    }
}

TEST(vmx, io, bitmap_edges, "21.1.3",
     "any byte's bit causes an exit, also across the two bitmaps, as does a wrap past port 0xffff",
     NEEDS(NEED_CONTROL(IO_BITMAPS)))
{
    static const unsigned starts[] = {0, 0x7ffc, 0x7ffe, 0x8000, 0xfffc};
    struct guest *guest = guest_new();
    u8 *bitmaps = pages_alloc(2);

    vmwrite(IO_BITMAP_A, physical_of(bitmaps));
    vmwrite(IO_BITMAP_B, physical_of(bitmaps + PAGE_SIZE));
    guest_control(CTL_IO_BITMAPS, true);
    for (size_t i = 0; i < COUNT_OF(starts); i++) {
        for (unsigned port = starts[i]; port < starts[i] + 4; port++) {
            check_context("4 bytes at %#x, with the bit of %#x", starts[i], port);
            bitmaps[port / 8] = BIT(port % 8);
            access(guest, MODE_LONG, (struct step)STEP_OF(guest_in4), IO(starts[i], 4) | IO_IN,
                   true);
            bitmaps[port / 8] = 0;
        }
    }
    check_context("2 bytes at 0xffff, with no bit");
    access(guest, MODE_LONG, (struct step)STEP_OF(guest_in2), IO(PORTS - 1, 2) | IO_IN, true);

    check_context("every bit but the port's own, and unconditional exiting, which is ignored");
    memset(bitmaps, UINT8_MAX, PORTS / 8);
    bitmaps[POST_PORT / 8] = (u8)~BIT(POST_PORT % 8);
    guest_control(CTL_IO_EXITING, true);
    access(guest, MODE_LONG, (struct step)STEP_OF(guest_in1), IO(POST_PORT, 1) | IO_IN, false);
}
