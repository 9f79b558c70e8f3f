/* Exceptions and interrupts. Whatever mode they come from, they reach C as a trap_frame. */
#pragma once

#include "arch/fault.h"
#include "arch/segments.h"

/* trap_entry.asm builds this. */
struct trap_frame {
    u64 es, ds;
    u64 r15, r14, r13, r12, r11, r10, r9, r8;
    u64 rdi, rsi, rbp, rbx, rdx, rcx, rax;
    u64 vector, error_code;
    u64 rip, cs, rflags, rsp, ss;
};

enum trap_action {
    TRAP_UNEXPECTED, /* fail the test with a register dump */
    TRAP_RESUME,     /* go on with the frame, as the handler left it */
    TRAP_LEAVE,      /* return from mode_run() */
};

struct trap_handler {
    enum trap_action (*handle)(struct trap_frame *frame, void *context);
    void *context;
};

/* What the layer above does about traps that are no test's business. */
struct trap_policy {
    bool (*claim_nmi)(const struct trap_frame *frame);
    void (*unexpected)(const struct trap_frame *frame); /* does not return */
    /* An NMI in the middle of a mode switch would be fatal: none may come for the next moment. */
    void (*before_mode_switch)(const struct trap_frame *frame);
};

extern const struct trap_policy *trap_policy;

/* Builds the interrupt tables of all modes. */
void traps_init(const struct trap_policy *policy);

/* Loads the IDT, which both processors share. */
void traps_load(void);

/* Puts back every gate, loads the IDT and removes the handler. */
void traps_reset(void);

/* Sets the one handler for all vectors, and returns the previous one. */
struct trap_handler trap_set_handler(struct trap_handler handler);

/* Gives the frame to whoever wants it. Returns TRAP_RESUME or TRAP_LEAVE, or not at all. */
enum trap_action trap_dispatch(struct trap_frame *frame);

/* Changes a vector's 64-bit and 32-bit gates. `rights` has the type, the DPL and SEG_PRESENT. */
void trap_set_gate(unsigned vector, unsigned rights, enum interrupt_stack stack);

/* Points a vector's 64-bit gate at other code than the kernel's. */
void trap_divert(unsigned vector, u64 target);

/* Makes a vector's 32-bit gate a task gate. */
void trap_set_task_gate(unsigned vector, u16 tss_selector);

/* The instruction pointer of a vector's first instruction, for handlers of 16, 32 or 64 bits. */
u64 trap_entry_point(unsigned vector, unsigned bits);

static inline fault_t trap_fault(const struct trap_frame *frame)
{
    return FAULT(frame->vector, frame->error_code);
}
