#include "arch/perfmon.h"

#define LEAF_PERFMON 0x0a

struct perfmon perfmon_decode(const struct cpu_source *source)
{
    u32 eax = cpuid_read(source, LEAF_PERFMON, 0, CPUID_EAX);
    u32 missing = cpuid_read(source, LEAF_PERFMON, 0, CPUID_EBX);
    u32 edx = cpuid_read(source, LEAF_PERFMON, 0, CPUID_EDX);
    struct perfmon perfmon = {.version = field_of(eax, BITS(7, 0))};

    if (perfmon.version >= 1) {
        perfmon.general_count = field_of(eax, BITS(15, 8));
        perfmon.general_width = field_of(eax, BITS(23, 16));
        perfmon.events = ~missing & low_bits(field_of(eax, BITS(31, 24)));
    }
    if (perfmon.version >= 2) {
        perfmon.fixed_count = field_of(edx, BITS(4, 0));
        perfmon.fixed_width = field_of(edx, BITS(12, 5));
    }
    return perfmon;
}

u64 perfmon_global_enables(const struct perfmon *perfmon)
{
    if (perfmon->version < 2)
        return 0;
    return low_bits(MIN(perfmon->general_count, 32)) | low_bits(perfmon->fixed_count) << 32;
}
