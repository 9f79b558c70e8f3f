#include "arch/generations.h"

static const struct generation rows[] = {
#define GENERATION(depth, from, filtering, lbr_format, pebs_format, events, ...) \
    {depth, from, LBR_##filtering, lbr_format, pebs_format, PRECISE_##events, {__VA_ARGS__}},
#include "arch/generations.def"
#undef GENERATION
};

struct generation generation_of(const struct cpu_info *cpu)
{
    for (size_t i = 0; i < COUNT_OF(rows) && cpu->intel && cpu->family == 6; i++)
        for (const u8 *model = rows[i].models; *model; model++)
            if (*model == cpu->model)
                return rows[i];
    return (struct generation){0};
}

enum lineage lineage_of(const struct cpu_info *cpu)
{
    struct generation generation = generation_of(cpu);

    if (cpu->intel && cpu->family == 15)
        return LINEAGE_NETBURST;
    if (generation.precise_events == PRECISE_CORE2)
        return generation.lbr_depth == 4 ? LINEAGE_CORE2 : LINEAGE_ATOM;
    if (generation.precise_events == PRECISE_NEHALEM)
        return LINEAGE_NEHALEM;
    return generation.models[0] ? LINEAGE_LATER : LINEAGE_UNKNOWN;
}
