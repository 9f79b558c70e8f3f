/* Integer types and bit helpers. Everything includes this, also code that is built on the host. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

typedef uint8_t u8;
typedef uint16_t u16;
typedef uint32_t u32;
typedef uint64_t u64;
typedef int64_t s64;

#define BIT(n) (1UL << (n))
#define BITS(high, low) ((~0UL >> (63 - (high))) & (~0UL << (low)))
#define COUNT_OF(array) (sizeof(array) / sizeof((array)[0]))
#define MIN(a, b) ((a) < (b) ? (a) : (b))
#define MAX(a, b) ((a) > (b) ? (a) : (b))

#define KIB 1024UL
#define MIB (1024 * KIB)
#define GIB (1024 * MIB)
#define PAGE_SIZE (4 * KIB)

#define PACKED __attribute__((packed))
#define ALIGNED(n) __attribute__((aligned(n)))
#define PRINTF(format_at, first_at) __attribute__((format(printf, format_at, first_at)))

/* Runs the body with `bit` set to the number of each one in `mask`, lowest first. */
#define FOR_EACH_BIT(bit, mask) \
    for (unsigned bit = next_bit(mask, 0); (bit) < 64; (bit) = next_bit(mask, (bit) + 1))

static inline unsigned next_bit(u64 mask, unsigned from)
{
    return from < 64 && mask >> from ? from + (unsigned)__builtin_ctzl(mask >> from) : 64;
}

/* The part of `value` under the contiguous `mask`, shifted down to bit 0. */
static inline u64 field_of(u64 value, u64 mask)
{
    return (value & mask) >> __builtin_ctzl(mask);
}

/* `value` with the part under the contiguous `mask` replaced. */
static inline u64 with_field(u64 value, u64 mask, u64 field)
{
    return (value & ~mask) | ((field << __builtin_ctzl(mask)) & mask);
}

/* The lowest `count` bits, for any count from 0 up. */
static inline u64 low_bits(unsigned count)
{
    return count >= 64 ? ~0UL : BIT(count) - 1;
}

static inline u64 align_down(u64 value, u64 alignment)
{
    return value & ~(alignment - 1);
}

static inline u64 align_up(u64 value, u64 alignment)
{
    return align_down(value + alignment - 1, alignment);
}
