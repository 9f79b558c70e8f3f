#include "kernel/snippet.h"

#include "arch/lowmem.h"
#include "arch/paging.h"
#include "kernel/check.h"

#define NEAR_A_LABEL 32

extern const struct label labels_start[], labels_end[];

/* 0 if the label was not assembled for the mode. */
static u64 ip_if_any(const struct label *label, enum mode mode)
{
    if (mode_info[mode].code_bits == 16)
        return low_offset((const void *)(u64)label->at16);
    if (mode == MODE_UNPAGED)
        return physical_of((const void *)(u64)label->at32);
    return mode_info[mode].code_bits == 32 ? label->at32 : label->at64;
}

u64 label_ip(const struct label *label, enum mode mode)
{
    u64 ip = ip_if_any(label, mode);

    if (!ip)
        test_abort("the label %s was not assembled for %s", label->name, mode_info[mode].name);
    return ip;
}

u64 label_linear(const struct label *label, enum mode mode)
{
    return mode_segment_base(mode) + label_ip(label, mode);
}

struct text snippet_place(enum mode mode, u64 ip)
{
    const struct label *nearest = NULL;
    u64 distance = NEAR_A_LABEL;

    for (unsigned vector = 0; vector < VECTOR_COUNT; vector++)
        if (ip == trap_entry_point(vector, mode_info[mode].handler_bits))
            return text_of("the handler of vector %#x", vector);
    for (const struct label *label = labels_start; label != labels_end; label++) {
        u64 at = ip_if_any(label, mode);

        if (at && ip - at < distance) {
            nearest = label;
            distance = ip - at;
        }
    }
    if (!nearest)
        return text_of("%#lx", ip);
    return distance ? text_of("%s+%lu", nearest->name, distance) : text_of("%s", nearest->name);
}

struct trap_frame snippet_frame(enum mode mode, const struct label *start)
{
    struct trap_frame frame = mode_initial_frame(mode);

    frame.rip = label_ip(start, mode);
    return frame;
}

static enum trap_action leave_at_exception(struct trap_frame *frame, void *context)
{
    (void)context;
    return frame->vector < VECTOR_FIRST_INTERRUPT ? TRAP_LEAVE : TRAP_UNEXPECTED;
}

fault_t snippet_try(enum mode mode, struct trap_frame *frame)
{
    struct trap_handler previous = trap_set_handler((struct trap_handler){leave_at_exception, 0});

    mode_run(mode, frame);
    trap_set_handler(previous);
    return frame->vector == VECTOR_LEAVE ? NO_FAULT : trap_fault(frame);
}

u8 *snippet_scratch(void)
{
    return low->scratch;
}

u64 snippet_offset(enum mode mode, const volatile void *scratch)
{
    return (u64)scratch - mode_segment_base(mode);
}
