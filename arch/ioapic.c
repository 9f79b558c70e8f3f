#include "arch/ioapic.h"

#include "arch/apic.h"
#include "arch/io.h"
#include "arch/paging.h"

#define PIC_PRIMARY_MASK 0x21
#define PIC_SECONDARY_MASK 0xa1

/* The two registers in memory, as indexes of 32-bit words. */
#define SELECT 0
#define WINDOW 4

#define REGISTER_VERSION 1
#define REGISTER_REDIRECTION 0x10
#define VERSION_LAST_LINE BITS(23, 16)
#define REDIRECT_NMI (4UL << 8)
#define REDIRECT_MASKED BIT(16)
#define REDIRECT_DESTINATION BITS(63, 56)

static struct ioapic {
    volatile u32 *registers;
    u32 first_gsi;
    u32 lines;
} ioapics[16];
static size_t ioapic_count;

void pic_mask_all(void)
{
    out8(PIC_PRIMARY_MASK, 0xff);
    out8(PIC_SECONDARY_MASK, 0xff);
}

static bool redirect(u32 gsi, u64 entry)
{
    for (const struct ioapic *io = ioapics; io < ioapics + ioapic_count; io++) {
        u32 line = gsi - io->first_gsi;

        if (line < io->lines) {
            io->registers[SELECT] = REGISTER_REDIRECTION + 2 * line + 1;
            io->registers[WINDOW] = entry >> 32;
            io->registers[SELECT] = REGISTER_REDIRECTION + 2 * line;
            io->registers[WINDOW] = (u32)entry;
            return true;
        }
    }
    return false;
}

void ioapic_mask(u32 gsi)
{
    redirect(gsi, REDIRECT_MASKED);
}

bool ioapic_route_nmi(u32 gsi)
{
    return apic_id() < 0xff &&
           redirect(gsi, with_field(REDIRECT_NMI, REDIRECT_DESTINATION, apic_id()));
}

void ioapic_add(u64 physical, u32 first_gsi)
{
    struct ioapic *io = &ioapics[ioapic_count];

    if (ioapic_count == COUNT_OF(ioapics))
        return;
    io->registers = paging_map_device(physical, 4 * (WINDOW + 1UL));
    io->registers[SELECT] = REGISTER_VERSION;
    /* The select register has 8 bits, which reach 120 lines. */
    io->lines = MIN(field_of(io->registers[WINDOW], VERSION_LAST_LINE) + 1, 120);
    io->first_gsi = first_gsi;
    ioapic_count++;
    for (u32 line = 0; line < io->lines; line++)
        ioapic_mask(first_gsi + line);
}
