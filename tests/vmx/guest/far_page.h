/* A guest under EPT, and one page whose guest-physical address has tables of its own. */
#pragma once

#include "arch/paging.h"
#include "tests/vmx/bench.h"
#include "tests/vmx/guest/guest.h"
#include "vmx/ept.h"

#define FAR_PAGE (8 * GIB)
#define OWN_LEVELS 3 /* all but the top one */
#define MARK_AT 8

extern const struct need need_large_pages;

/* A page that starts with CPUID and holds a mark. */
u8 *marked_page(u8 mark);

/* Tables in which the first 4 GiB map to themselves, and FAR_PAGE to `page`. */
u64 *far_tables(const u8 *page);

/* A guest under such tables, for which SPARE_LINEAR leads to FAR_PAGE. */
struct guest *far_guest(const u8 *page);

/* The entry for an address, from the top table. Level 0 is the page table. */
u64 *entry_at(u64 *table, u64 address, unsigned level);

/* Each takes EPT_READ, EPT_WRITE or EPT_EXECUTE. aim() returns the offset that the guest touches.
 */
const struct label *code_for(u64 access);
u64 aim(struct guest *guest, u64 access);
void expect_access(struct guest *guest, u64 access);
