#include "tests/lbr/stack.h"

bool has_filters(u64 bits)
{
    return (lbr_caps()->filters & bits) == bits;
}

static bool is_architectural(u64 wanted)
{
    return (lbr_caps()->kind == LBR_ARCHITECTURAL) == wanted;
}

const struct need need_architectural_lbr = {is_architectural, true, "no architectural LBR",
                                            .first = &need_lbr};
const struct need need_legacy_lbr = {is_architectural, false, "the LBR stack is architectural",
                                     .first = &need_lbr};

void stack_claim(void)
{
    REQUIRE(CHECK_FAULT(lbr_claim(), NO_FAULT, "access to the controls of the LBR stack"));
}

static bool record(struct recording *it, u64 filter)
{
    return recording_run(it, lbr_switch(), lbr_switch_value(filter), 0);
}

void stack_record(struct recording *it, u64 filter)
{
    const struct recording start = *it;

    for (unsigned try = 1; !record(it, filter) && try < MOST_TRIES; try++)
        *it = start;
}

struct stack_view stack_after(struct recording *it, u64 filter)
{
    const struct recording start = *it;
    u64 marker = label_ip(LABEL(marker_from), MODE_LONG);
    size_t most = MIN(lbr_caps()->depth, MOST_SEEN);
    struct branch newest_first[MOST_SEEN];
    struct stack_view view = {0};

    for (unsigned try = 0; try < MOST_TRIES; try++) {
        struct recording marking = recording_of(&program_marker, MODE_LONG);

        *it = start;
        if (record(&marking, 0) && record(it, filter))
            break;
    }
    while (view.count < most && (newest_first[view.count] = lbr_read(view.count)).from != marker)
        view.count++;
    for (size_t i = 0; i < view.count; i++)
        view.seen[i] = newest_first[view.count - 1 - i];
    view.cut = view.count == lbr_caps()->depth;
    return view;
}

bool stack_expect(struct check_site site, struct recording *it, u64 filter)
{
    struct stack_view view = stack_after(it, filter);

    return recording_check(site, it, view.seen, view.count, view.cut);
}
