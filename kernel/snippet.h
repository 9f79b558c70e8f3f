/* Running the snippets that a test keeps in a NASM file beside it (kernel/snippet.inc). */
#pragma once

#include "arch/mode.h"
#include "kernel/format.h"

/* A place in a snippet, with one address for each width that it was assembled for. */
struct label {
    u32 at16;
    u32 at32;
    u32 at64;
    const char *name;
};

/* Inside a function, a label needs no declaration. A static table needs LABELS() before it. */
#define LABEL(name) \
    ({ \
        extern const struct label name; \
        &(name); \
    })
#define LABELS(...) extern const struct label __VA_ARGS__

/* The labels of a snippet that the macro ONE made; ONE_OF needs ONE_LABELS in a static table. */
struct one {
    const struct label *start;
    const struct label *after;
    const struct label *end;
};

#define ONE_LABELS(name) LABELS(name, name##_after, name##_end)
/* clang-format off */
#define ONE_OF(name) {&(name), &name##_after, &name##_end}
/* clang-format on */

/* The instruction pointer, and the linear address, of a label in a mode. */
u64 label_ip(const struct label *label, enum mode mode);
u64 label_linear(const struct label *label, enum mode mode);

/* An instruction pointer for a reader: "after_sti+1", "the handler of #BP" or "0x401234". */
struct text snippet_place(enum mode mode, u64 ip);

/* mode_initial_frame(), about to run a snippet. */
struct trap_frame snippet_frame(enum mode mode, const struct label *start);

/* Runs to the snippet's end, or to the first exception, which it returns. */
fault_t snippet_try(enum mode mode, struct trap_frame *frame);

/* Two pages that every mode can reach, and the offset by which a mode's code does so. */
u8 *snippet_scratch(void);
u64 snippet_offset(enum mode mode, const volatile void *scratch);
