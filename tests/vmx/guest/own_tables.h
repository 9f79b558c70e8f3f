/* Page tables that only the guest has: the kernel's, and four levels of its own for one page. */
#pragma once

#include "arch/paging.h"
#include "tests/vmx/guest/guest.h"

#define PAGING_LEVELS 4
#define OWN_LINEAR (LEVEL_SPAN(3) + LEVEL_SPAN(2) + LEVEL_SPAN(1) + LEVEL_SPAN(0))

struct own_tables {
    u64 *table[PAGING_LEVELS]; /* level 0 is the page table */
    u64 *entry[PAGING_LEVELS]; /* for OWN_LINEAR */
};

/* Tables in which OWN_LINEAR leads to `page`, open to all and not yet accessed. */
struct own_tables own_tables_new(const void *page);

/* guest_at() under these tables, with RBX at OWN_LINEAR plus an offset. */
void own_tables_enter(const struct own_tables *own, struct guest *guest, enum mode mode,
                      const struct label *start, u64 offset);

/* A page that starts with CPUID and holds a mark. */
u8 *marked_page(u8 mark);
#define MARK_AT 8

/* The snippet for EPT_READ, EPT_WRITE or EPT_EXECUTE, and the offset that it is to touch. */
const struct label *code_for(u64 access);
u64 offset_for(u64 access);
