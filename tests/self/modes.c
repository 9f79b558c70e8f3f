/* The other suites trust that a mode is what its name says, and that traps come back from it. */
#include "arch/bits.h"
#include "kernel/snippet.h"
#include "kernel/test.h"

/* clang-format off */
#define EVERY_MODE(...) ALL_MODES(__VA_ARGS__); IN_USER32(__VA_ARGS__); IN_UNPAGED(__VA_ARGS__)
/* clang-format on */

static unsigned width_of(enum mode mode)
{
    struct trap_frame frame = snippet_frame(mode, LABEL(self_width));

    CHECK_FAULT(snippet_try(mode, &frame), NO_FAULT, "the width probe");
    if (frame.rax == 0)
        return 64;
    return frame.rdx ? 32 : 16;
}

TEST_IN_MODES(EVERY_MODE, self, mode, is_entered, "-", "code runs with the mode's width and ring")
{
    struct trap_frame survey = snippet_frame(mode, LABEL(self_survey));
    struct trap_frame privileged = snippet_frame(mode, LABEL(self_privileged));
    u8 *scratch = snippet_scratch();

    scratch[0] = 0;
    survey.rax = 21;
    survey.rbx = snippet_offset(mode, scratch);
    CHECK_FAULT(snippet_try(mode, &survey), NO_FAULT, "the survey");
    CHECK_EQ(survey.rax, 42, "the register that came back");
    CHECK_EQ(scratch[0], 42, "the byte that was stored");
    CHECK_BITS(survey.rsi, CR0_PE, mode == MODE_REAL ? 0 : CR0_PE, "CR0");
    CHECK_HEX(survey.rdi, mode_initial_frame(mode).cs, "CS");
    CHECK_EQ(width_of(mode), mode_info[mode].code_bits, "the width of the code");
    CHECK_FAULT(snippet_try(mode, &privileged), mode_info[mode].ring ? FAULT_GP0 : NO_FAULT,
                "CLTS");
}

static enum trap_action skip_ud2(struct trap_frame *frame, void *context)
{
    enum mode mode = *(const enum mode *)context;

    CHECK_FAULT(trap_fault(frame), FAULT_UD, "the trap");
    CHECK_HEX(frame->rip, label_ip(LABEL(self_faulting), mode), "its instruction pointer");
    CHECK_HEX(frame->rsp, mode_initial_frame(mode).rsp, "its stack pointer");
    frame->rip = label_ip(LABEL(self_recovery), mode);
    frame->rax += 10;
    return TRAP_RESUME;
}

TEST_IN_MODES(EVERY_MODE, self, mode, trap_resumes, "-",
              "a handler sees a trap and changes its frame")
{
    struct trap_frame frame = snippet_frame(mode, LABEL(self_fault));

    trap_set_handler((struct trap_handler){skip_ud2, &mode});
    mode_run(mode, &frame);
    CHECK_EQ(frame.rax, 12, "the sum of both halves and the handler");
}

static u64 add_ring(u64 value)
{
    u16 cs;

    __asm__ volatile("mov %%cs, %0" : "=r"(cs));
    return value + (cs & SEL_RPL);
}

TEST(self, mode, c_in_ring3, "-", "a C function can be called in ring 3")
{
    CHECK_EQ(mode_call_ring3(add_ring, 100), 103, "the result in ring 3");
    CHECK_EQ(add_ring(100), 100, "the result in ring 0");
}
