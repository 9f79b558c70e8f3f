#include "arch/ds_caps.h"

#include "arch/generations.h"
#include "arch/perfmon.h"

#define BTS_UNAVAILABLE BIT(11)
#define PEBS_UNAVAILABLE BIT(12)
#define CAPABILITY_PEBS_TRAP BIT(6)
#define CAPABILITY_PEBS_FORMAT BITS(11, 8)
#define CAPABILITY_PEBS_BASELINE BIT(14)
#define ARCHITECTURAL_FORMAT 15

#define ANY UINT32_MAX
#define LOAD_COUNTER BIT(3)

static void choose_events(struct ds_caps *caps, enum precise_events events)
{
    static const struct precise_event table[][3] = {
        [PRECISE_CORE2] = {{0x00c0, BIT(0)}},
        [PRECISE_SILVERMONT] = {{0}, {0x00c4, BIT(0)}},
        [PRECISE_GOLDMONT] = {{0x00c0, BIT(0)}, {0x00c4, BIT(0)}},
        [PRECISE_LATER_ATOM] = {{0x00c0, ANY}, {0x00c4, ANY}},
        [PRECISE_NEHALEM] = {{0x01c0, BITS(3, 0)}, {0x04c4, BITS(3, 0)}, {0x100b, LOAD_COUNTER}},
        [PRECISE_SANDY_BRIDGE] = {{0x01c0, BIT(1)}, {0x04c4, BITS(3, 0)}, {0x01cd, LOAD_COUNTER}},
        [PRECISE_ICE_LAKE] = {{0x00c0, ANY}, {0x00c4, ANY}, {0x01cd, LOAD_COUNTER}},
        [PRECISE_GOLDEN_COVE] = {{0x00c0, ANY - BIT(0)}, {0x00c4, ANY}, {0x01cd, LOAD_COUNTER}},
    };

    caps->instructions = table[events][0];
    caps->branches = table[events][1];
    caps->slow_loads = table[events][2];
    if (events == PRECISE_CORE2)
        caps->mispredictions = (struct precise_event){0x00c5, BIT(0)};
    caps->load_source_needs_help = events == PRECISE_GOLDEN_COVE;
}

struct ds_caps ds_decode(const struct cpu_source *source)
{
    static const unsigned sizes[] = {144, 176, 192, 200, 32};
    struct perfmon perfmon = perfmon_decode(source);
    struct generation generation;
    struct ds_caps caps = {0};
    struct cpu_info cpu;
    u64 unavailable;

    cpu_decode(&cpu, source);
    generation = generation_of(&cpu);
    if (!cpu_info_has(&cpu, CPU_DS))
        return caps;
    if (!source->read_msr(IA32_MISC_ENABLE, &unavailable))
        unavailable = 0;
    caps.bts = !(unavailable & BTS_UNAVAILABLE);
    caps.bts_by_ring = cpu_info_has(&cpu, CPU_DS_CPL);

    caps.format = perfmon.capabilities ? field_of(perfmon.capabilities, CAPABILITY_PEBS_FORMAT)
                                       : generation.pebs_format;
    caps.architectural_pebs = caps.format == ARCHITECTURAL_FORMAT ||
                              (perfmon.lists_architectural_pebs && unavailable & PEBS_UNAVAILABLE);
    caps.pebs = !(unavailable & PEBS_UNAVAILABLE) && !caps.architectural_pebs;
    caps.record_size = sizes[MIN(caps.format, FIRST_ADAPTIVE_FORMAT)];
    caps.trap_like = perfmon.capabilities & CAPABILITY_PEBS_TRAP;
    caps.adaptive =
        caps.format >= FIRST_ADAPTIVE_FORMAT && perfmon.capabilities & CAPABILITY_PEBS_BASELINE;

    /* With the baseline feature any event is precise, so that also serves a model that we lack. */
    choose_events(&caps, !generation.models[0] && caps.adaptive ? PRECISE_LATER_ATOM
                                                                : generation.precise_events);
    if (cpu.core_type == CORE_TYPE_EFFICIENT && generation.precise_events >= PRECISE_ICE_LAKE)
        choose_events(&caps, PRECISE_LATER_ATOM);
    return caps;
}
