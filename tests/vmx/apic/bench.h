/* A guest with a virtual APIC. */
#pragma once

#include "tests/vmx/guest/own_tables.h"
#include "vmx/virtual_apic.h"

/* The controls to turn on, beyond the TPR shadow. */
enum apic_feature {
    WITH_PAGE = 1, /* OWN_LINEAR then leads to the APIC-access page */
    WITH_MSRS = 2,
    WITH_REGISTERS = 4,
    WITH_DELIVERY = 8,
};

struct apic_bench {
    struct guest *guest;
    volatile struct virtual_apic *apic;
    struct own_tables own;
    u8 *access_page;
    u8 *msr_bitmaps;
    unsigned features;
};

struct apic_bench apic_bench_new(unsigned features);

/* Puts the guest at a snippet, with RBX at an offset in the APIC-access page. */
void apic_aim(const struct apic_bench *it, const struct label *start, u64 offset);

/*
 * Each readies a 32-bit access to a register, through the page or the MSRs, and returns its
 * code.
 */
struct step apic_aim_read(const struct apic_bench *it, unsigned reg);
struct step apic_aim_write(const struct apic_bench *it, unsigned reg, u64 value);

/* What a monitor does to make a virtual interrupt pending. */
void apic_request(const struct apic_bench *it, unsigned vector);

/* Empties the virtual APIC, but for this task priority. */
void apic_clear(const struct apic_bench *it, u32 priority);

/*
 * The guest must reach the handler of this vector from `at`, and the APIC must show it in
 * service.
 */
#define EXPECT_VECTOR(it, vector, at) apic_expect_vector(HERE, it, vector, at)
bool apic_expect_vector(struct check_site site, const struct apic_bench *it, unsigned vector,
                        const struct label *at);

extern const struct need need_apic_page, need_apic_msrs, need_delivery;
