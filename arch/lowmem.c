#include "arch/lowmem.h"

#include "arch/paging.h"
#include "arch/string.h"

extern const u8 low_code_start[], low_code_end[];

struct low_memory *low;

void lowmem_init(u64 physical)
{
    for (u64 page = physical; page < physical + LOW_SIZE; page += PAGE_SIZE)
        paging_set(page, page | PTE_OPEN);
    low = (struct low_memory *)physical;
    memset(low, 0, sizeof(*low));
    memcpy(low->code, low_code_start, (u64)low_code_end - (u64)low_code_start);
    low->pdpt[0] = paging_first_directory() | PTE_PRESENT;
}
