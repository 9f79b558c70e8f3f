/* Running code in another ring or processor mode, and coming back. */
#pragma once

#include "arch/trap.h"

enum mode {
    MODE_LONG,    /* 64-bit, ring 0 */
    MODE_RING3,   /* 64-bit, ring 3 */
    MODE_COMPAT,  /* compatibility mode, ring 0 */
    MODE_PROT32,  /* 32-bit protected mode with PAE paging, ring 0 */
    MODE_USER32,  /* the same, ring 3 */
    MODE_UNPAGED, /* 32-bit protected mode, paging off: the image is at its physical address */
    MODE_V86,
    MODE_REAL,
    MODE_COUNT
};

struct mode_info {
    const char *name;
    unsigned code_bits;
    unsigned handler_bits;
    unsigned ring;
};

extern const struct mode_info mode_info[MODE_COUNT];

/* Flat segments (low memory in the 16-bit modes), an empty stack, interrupts off and IOPL 3. */
struct trap_frame mode_initial_frame(enum mode mode);

/* The linear address at which that frame's segments start. */
u64 mode_segment_base(enum mode mode);

/*
 * Runs from `frame` until the code executes INT VECTOR_LEAVE or the trap handler answers
 * TRAP_LEAVE, and leaves the last state in `frame`. The handler always runs in 64-bit mode.
 */
void mode_run(enum mode mode, struct trap_frame *frame);

/* Calls a C function in ring 3, and returns its result. */
u64 mode_call_ring3(u64 (*function)(u64), u64 argument);

/* The mode of the mode_run() in progress, or MODE_LONG. */
enum mode mode_current(void);

/* Forgets a mode_run() that will never return, and the hooks of legacy.h. */
void mode_reset(void);
