/*
 * 64 KiB below 1 MiB, mapped one to one. It is the only segment of real and virtual-8086 mode, and
 * holds all that must stay in reach while paging is off.
 */
#pragma once

#include "arch/fault.h"
#include "arch/segments.h"

#define LOW_SIZE (64 * KIB)
#define LOW_CODE_SIZE (32 * KIB)

struct low_memory {
    u8 code[LOW_CODE_SIZE]; /* a copy of the .low section */
    u8 scratch[2 * PAGE_SIZE];
    u8 stack[PAGE_SIZE];
    u8 ring0_stack[PAGE_SIZE];
    u64 pdpt[4];
    u64 gdt[GDT_ENTRIES];
    struct tss32 tss;
    u64 idt32[VECTOR_COUNT];
    u32 ivt[VECTOR_COUNT];
};

_Static_assert(sizeof(struct low_memory) <= LOW_SIZE, "low memory is one real-mode segment");

extern struct low_memory *low;

/* Takes over the LOW_SIZE bytes at `physical`, which must be page aligned. */
void lowmem_init(u64 physical);

/* The offset within low memory of something that was linked into the .low section. */
static inline u16 low_offset(const void *linked)
{
    return (u16)(u64)linked;
}
