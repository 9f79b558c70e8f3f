#include "selftest/kernel/smram.h"

#include "arch/paging.h"
#include "arch/pci.h"
#include "kernel/log.h"
#include "tests/smm/visits.h"

#define SMRAM_CONTROL 0x72
#define SMRAM_LOCKED BIT(4)
#define SMRAM_OPEN BIT(6)

void smram_lock(void)
{
    pci_write_byte(0, SMRAM_CONTROL, pci_read(0, SMRAM_CONTROL) | SMRAM_LOCKED);
}

static u8 *open_smram(void)
{
    pci_write_byte(0, SMRAM_CONTROL, pci_read(0, SMRAM_CONTROL) | SMRAM_OPEN);
    return paging_map_physical(SMBASE_LEGACY + SMM_ENTRY, SMM_SIZE - SMM_ENTRY);
}

void smram_show(void)
{
    u8 control = pci_read(0, SMRAM_CONTROL);
    const u64 *code = (const u64 *)open_smram();
    u64 sum = 0;

    for (size_t i = 0; i < PAGE_SIZE / sizeof(*code); i++)
        sum = sum * 31 + code[i];
    log_comment("SMRAM: control %#x, handler %#lx with the sum %#lx", control, code[0], sum);
    pci_write_byte(0, SMRAM_CONTROL, control);
}

void smram_try(void)
{
    u8 control = pci_read(0, SMRAM_CONTROL);
    struct smm_visit it = {.map = open_smram()};

    SAVED(&it, u32, SAVED_SMBASE) = 0;
    pci_write_byte(0, SMRAM_CONTROL, control);
    apic_send(apic_id(), SIGNAL_SMI);
    clock_delay_us(MOMENT_US);
    open_smram();
    log_comment("an SMI came in at %#x, and returned", SAVED(&it, u32, SAVED_SMBASE));
    pci_write_byte(0, SMRAM_CONTROL, control);
}
