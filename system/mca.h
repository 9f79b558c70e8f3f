/* The machine-check architecture: its registers, and its errors in words (SDM appendix E). */
#pragma once

#include "arch/cpuid.h"

#define IA32_MCG_CAP 0x179
#define IA32_MCG_STATUS 0x17a
#define IA32_MCG_CTL 0x17b
#define MSR_MCG_RAX 0x180
#define IA32_MC_CTL2(bank) (0x280 + (bank))
#define IA32_MC_CTL(bank) (0x400 + 4 * (bank))
#define IA32_MC_STATUS(bank) (0x401 + 4 * (bank))
#define IA32_MC_ADDR(bank) (0x402 + 4 * (bank))
#define IA32_MC_MISC(bank) (0x403 + 4 * (bank))

/* The addresses of more would be those of VMX. */
#define MOST_BANKS 32

#define MCG_BANKS BITS(7, 0)
#define MCG_HAS_CTL BIT(8)
#define MCG_HAS_STATE BIT(9)
#define MCG_HAS_CMCI BIT(10)
#define MCG_STATE_COUNT BITS(23, 16)

#define MCG_RIPV BIT(0)
#define MCG_EIPV BIT(1)
#define MCG_MCIP BIT(2)

#define MC_CORRUPT BIT(57)
#define MC_HAS_ADDRESS BIT(58)
#define MC_HAS_MISC BIT(59)
#define MC_ENABLED BIT(60)
#define MC_UNCORRECTED BIT(61)
#define MC_OVERFLOW BIT(62)
#define MC_VALID BIT(63)

struct logged_error {
    unsigned bank;
    u64 status, address, misc;
};

/* Says what an error is, in one or more pieces of text. Pure: it also compiles on the host. */
void mca_decode(const struct cpu_info *cpu, const struct logged_error *error,
                void (*say)(const char *words));

/* 0 if IA32_MCG_CAP is not there. */
unsigned mca_banks(void);

/* The address and the rest are read only where the status says that they exist. */
struct logged_error mca_read(unsigned bank);
