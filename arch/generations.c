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
