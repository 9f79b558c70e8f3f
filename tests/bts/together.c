/* BTS, LBR and PEBS at once (18.7.6, 18.15.4). */
#include "tests/bts/trace.h"
#include "tests/lbr/stack.h"
#include "tests/pebs/sampling.h"

#define SHORT_PERIOD 256
#define RECORDS 1

TEST(bts, together, with_lbr_and_pebs, "18.7.6",
     "all three record one loop, each as it would alone",
     NEEDS(&need_bts_by_ring, NEED_FILTER(DROP_RINGS), &need_pebs))
{
    struct sampling *it = sampling_new(RECORDS, SHORT_PERIOD);
    const struct branch again = {label_ip(LABEL(planted_branch), MODE_LONG),
                                 .to = label_ip(LABEL(planted_loop), MODE_LONG)};
    u64 turns = it->regs.rdi, stored = 0;

    ds_provide(&it->area->bts, sizeof(struct bts_record), turns + 8, NEVER);
    stack_claim();
    it->records_branches = true;
    it->debugctl = bts_flags(TRACE_STORED | TRACE_OFF_OS);
    sampling_run(it);

    CHECK_EQ(it->count, RECORDS, "PEBS records");
    CHECK_BRANCH(lbr_read(0), again, "the newest LBR record");
    for (size_t i = 0, count = trace_length(&it->area->bts); i < count; i++)
        stored += trace_record(&it->area->bts, i).from == again.from;
    CHECK_EQ(stored, turns - 1, "BTS records of the loop's branch");
}
