/* Extended page tables (SDM 24.2), in pages that the running test owns. */
#pragma once

#include "arch/types.h"

#define EPT_READ BIT(0)
#define EPT_WRITE BIT(1)
#define EPT_EXECUTE BIT(2)
#define EPT_ALL (EPT_READ | EPT_WRITE | EPT_EXECUTE)
#define EPT_MEMORY_TYPE BITS(5, 3)
#define EPT_USER_EXECUTE BIT(10)

/* An empty top-level table. */
u64 *ept_new(void);

/* A four-level pointer to it, with a memory type that the processor supports. */
u64 ept_pointer(const u64 *root);

/* Maps one 4 KiB page of write-back memory. */
void ept_map(u64 *root, u64 guest_physical, u64 physical, u64 rights);

/* Drops what the processor has cached from these tables, or from earlier ones in the same page. */
void ept_flush(const u64 *root);
