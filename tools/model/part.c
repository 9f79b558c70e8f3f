#include "part.h"

#include "readings.h"

#define CORE2 (CPUID_IS_A_BRANCH | NO_SMI_COUNT | THREE_FIXED_COUNTERS | PEBS_INTERRUPT_IS_LATE)
#define LATER REFUSES_PIN_CONTROL
#define EFFICIENT_CORE 0x20
#define PERFORMANCE_CORE 0x40

struct part part;

/* Family 6. The capabilities stand in where the readings lack that MSR. The last row is the rest.
 */
static const struct generation {
    uint8_t models[12];
    uint32_t capabilities;
    enum stack_style stack;
    enum pebs_style pebs;
    unsigned oddities;
} generations[] = {
    {{0x0f, 0x16}, 0x82, STACK_OF_4, PEBS_OF_CORE2, CORE2 | IGNORES_RESERVED_BITS},
    {{0x17, 0x1d}, 0x10c2, STACK_OF_4, PEBS_OF_CORE2, CORE2},
    {{0x1c, 0x26, 0x27, 0x35, 0x36},
     0xc1,
     STACK_OF_8,
     PEBS_OF_CORE2,
     NO_SMI_COUNT | THREE_FIXED_COUNTERS},
    {{0x37, 0x4a, 0x4c, 0x5a},
     0x32c1,
     FILTERED_STACK_OF_8,
     PEBS_OF_SILVERMONT,
     JUMP_FILTERS_TAKE_CALLS},
    {{0x4d},
     0x32c1,
     FILTERED_STACK_OF_8,
     PEBS_OF_SILVERMONT,
     JUMP_FILTERS_TAKE_CALLS | OVERCOUNTS_FAR_TRANSFERS},
    {{0x57, 0x85}, 0x32c3, HIGH_STACK_OF_8, PEBS_OF_SILVERMONT, 0},
    {{0x5c}, 0x33c6, CALL_STACK_OF_32, PEBS_OF_GOLDMONT, 0},
    {{0x5f}, 0x33c6, CALL_STACK_OF_32, PEBS_OF_GOLDMONT, OVERCOUNTS_FAR_TRANSFERS},
    {{0x7a}, 0x33c7, CALL_STACK_OF_32, PEBS_ANYWHERE, 0},
    {{0x96, 0x9c}, 0x74c7, CALL_STACK_OF_32, PEBS_ANYWHERE, 0},
    {{0x86}, 0x74c7, CALL_STACK_OF_32, PEBS_ANYWHERE, OVERCOUNTS_FAR_TRANSFERS},
    {{0x1a, 0x1e, 0x1f, 0x2e, 0x25, 0x2c, 0x2f},
     0x11c3,
     STACK_OF_16,
     PEBS_OF_NEHALEM,
     JUMP_FILTERS_TAKE_CALLS},
    {{0x2a, 0x2d, 0x3a, 0x3e}, 0x31c3, STACK_OF_16, PEBS_OF_SANDY_BRIDGE, LATER},
    {{0x3c, 0x3f, 0x45, 0x46, 0x3d, 0x47, 0x4f, 0x56},
     0x32c4,
     CALL_STACK_OF_16,
     PEBS_OF_SANDY_BRIDGE,
     LATER},
    {{0x4e, 0x5e, 0x55, 0x8e, 0x9e, 0xa5, 0xa6},
     0x33c5,
     CALL_STACK_OF_32,
     PEBS_OF_SANDY_BRIDGE,
     LATER},
    {{0x6a, 0x6c, 0x7d, 0x7e, 0x8c, 0x8d, 0xa7}, 0x74c5, CALL_STACK_OF_32, PEBS_ANYWHERE, LATER},
    {{0x97, 0x9a, 0xb7, 0xba, 0xbf},
     0x74ff,
     NO_STACK,
     PEBS_OF_GOLDEN_COVE,
     LATER | HIDES_COUNTERS_IF_HYBRID},
    {{0x8f, 0xcf, 0xbe}, 0x74ff, NO_STACK, PEBS_OF_GOLDEN_COVE, LATER},
    {{0xaa, 0xac, 0xad, 0xae, 0xb5}, 0x75ff, NO_STACK, PEBS_OF_GOLDEN_COVE, LATER},
    {{0xaf}, 0x75ff, NO_STACK, PEBS_ANYWHERE, LATER | OVERCOUNTS_FAR_TRANSFERS},
    {{0}, 0x76ff, STACK_OF_16, PEBS_ANYWHERE, LATER},
};

static struct generation generation(void)
{
    size_t row = 0;

    if (!part.intel || part.family == 15)
        return (struct generation){.oddities = NO_SMI_COUNT};
    for (; generations[row].models[0]; row++)
        for (const uint8_t *model = generations[row].models; *model && part.family == 6; model++)
            if (*model == part.model)
                return generations[row];
    return generations[row];
}

static void find_counters(void)
{
    uint32_t eax = reading(0xa, 0, EAX), edx = reading(0xa, 0, EDX);

    part.version = slice(eax, 0, 8);
    if (!part.version)
        return;
    part.general = ones(slice(eax, 8, 8));
    part.general_width = slice(eax, 16, 8);
    part.events = ones(slice(eax, 24, 8)) & ~reading(0xa, 0, EBX);
    if (part.version >= 2) {
        part.fixed = ones(slice(edx, 0, 5)) | (part.version >= 5 ? reading(0xa, 0, ECX) : 0);
        part.fixed_width = slice(edx, 5, 8);
    }
    if (part.version >= 2 && part.oddities & THREE_FIXED_COUNTERS) {
        part.fixed = ones(3);
        part.fixed_width = part.general_width;
    }
    if (part.oddities & HIDES_COUNTERS_IF_HYBRID && has(reading(7, 0, EDX), 15) &&
        slice(reading(0x1a, 0, EAX), 24, 8) == PERFORMANCE_CORE) {
        part.general = ones(8);
        part.fixed = ones(4);
    }
}

static void apply_leaf_23(void)
{
    uint32_t subleaves = has(reading(7, 1, EAX), 8) ? reading(0x23, 0, EAX) : 0;

    if (has(subleaves, 1)) {
        part.general = reading(0x23, 1, EAX);
        part.fixed = reading(0x23, 1, EBX);
    }
    if (has(subleaves, 3))
        part.events = reading(0x23, 3, EAX);
    if (subleaves && has(reading(0x23, 0, EBX), 0))
        part.later_select_bits |= ones(8) << 40;
    if (subleaves && has(reading(0x23, 0, EBX), 1))
        part.later_select_bits |= bit(36);
}

static void find_recorders(void)
{
    uint64_t unavailable = msr_reading(0x1a0, 0);

    part.stack = part.kin == NETBURST ? NETBURST_STACK : generation().stack;
    if (has(reading(7, 0, EDX), 19))
        part.stack = ARCHITECTURAL_STACK;
    part.has_debug_store = has(reading(1, 0, EDX), 21);
    part.has_bts = part.has_debug_store && !has(unavailable, 11);
    part.qualifies_bts = has(reading(1, 0, ECX), 4);
    if (part.has_debug_store && !has(unavailable, 12) && part.version >= 2)
        part.pebs = generation().pebs;
    if (part.pebs == PEBS_OF_GOLDEN_COVE && slice(reading(0x1a, 0, EAX), 24, 8) == EFFICIENT_CORE)
        part.pebs = PEBS_ANYWHERE;
}

static enum family find_kin(void)
{
    if (!part.intel || part.family == 15)
        return part.intel ? NETBURST : OTHER_VENDOR;
    if (generation().pebs == PEBS_OF_CORE2)
        return generation().stack == STACK_OF_4 ? CORE_2 : BONNELL;
    return generation().pebs == PEBS_OF_NEHALEM ? NEHALEM : LATER_FAMILY;
}

void part_identify(const char *name)
{
    uint32_t signature = reading(1, 0, EAX);

    part.name = name;
    part.intel = reading(0, 0, EBX) == 0x756e6547;
    part.family = slice(signature, 8, 4);
    part.model = slice(signature, 4, 4) | slice(signature, 16, 4) << 4;
    if (part.family == 15)
        part.family += slice(signature, 20, 8);
    part.kin = find_kin();
    part.oddities = generation().oddities;
    for (unsigned cache = 0; reading(4, cache, EAX); cache++)
        part.has_l3 |= slice(reading(4, cache, EAX), 5, 3) == 3;
    part.has_threads = slice(reading(1, 0, EBX), 16, 8) > slice(reading(4, 0, EAX), 26, 6) + 1;
    part.has_tsx = has(reading(7, 0, EBX), 4) || has(reading(7, 0, EBX), 11);
    part.has_capabilities = has(reading(1, 0, ECX), 15);
    if (part.has_capabilities)
        part.capabilities = msr_reading(0x345, generation().capabilities);
    /* The model has no top-down metrics, so it does not announce them. */
    part.capabilities &= ~bit(CAN_GIVE_METRICS);

    find_counters();
    apply_leaf_23();
    find_recorders();
    if (part.version && (part.general >> (part.version >= 6 ? 16 : 8) || part.fixed >> 7 ||
                         part.general_width - 1 > 63 || part.fixed_width > 64))
        quit("%s lists more counters, or wider ones, than there are MSRs for", name);
}
