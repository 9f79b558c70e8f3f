/* The DS save area in its 64-bit layout, and the branch trace store (SDM 18.7.8, 18.18.5). */
#pragma once

#include "arch/ds_caps.h"
#include "arch/msr.h"

#define IA32_DS_AREA 0x600

struct ds_buffer {
    u64 base, index, maximum, threshold;
};

struct ds_area {
    struct ds_buffer bts, pebs;
    u64 reset[48];
};

struct bts_record {
    u64 from, to, flags;
};

/* Flags for bts_flags(). NetBurst keeps them elsewhere. */
#define TRACE_TR BIT(6)
#define TRACE_BTS BIT(7)
#define TRACE_BTINT BIT(8)
#define TRACE_OFF_OS BIT(9)
#define TRACE_OFF_USR BIT(10)
#define TRACE_STORED (TRACE_TR | TRACE_BTS)

const struct ds_caps *ds_caps(void);

/* A new, empty area in IA32_DS_AREA until the test ends; NULL if that MSR faults. */
volatile struct ds_area *ds_claim(void);

/*
 * Gives a buffer room for `capacity` records, and a threshold after `threshold` of them; NEVER puts
 * that out of reach. The buffer and a page beyond it are filled with DS_UNTOUCHED.
 */
void ds_provide(volatile struct ds_buffer *buffer, size_t record_size, size_t capacity,
                size_t threshold);
#define NEVER SIZE_MAX
#define DS_UNTOUCHED 0xa5

/* Empties it again. */
void ds_rewind(volatile struct ds_buffer *buffer);

/* How many bytes have been written between an address and the end of the page beyond the buffer. */
size_t ds_touched_from(const volatile struct ds_buffer *buffer, u64 address);

/* TRACE_ flags as IA32_DEBUGCTL takes them. */
u64 bts_flags(u64 flags);
