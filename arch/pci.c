#include "arch/pci.h"

#include "arch/io.h"

#define PORT_ADDRESS 0xcf8
#define PORT_DATA 0xcfc
#define ADDRESS_ENABLE BIT(31)
#define FUNCTION_COUNT 0x10000
#define FUNCTIONS_IN_A_DEVICE 8

enum pci_register {
    PCI_IDENTITY = 0x00,
    PCI_COMMAND = 0x04,
    PCI_CLASS = 0x08,
    PCI_HEADER = 0x0c,
    PCI_BAR0 = 0x10,
    PCI_BAR1 = 0x14,
};

#define HEADER_SEVERAL_FUNCTIONS BIT(23)
#define COMMAND_IO BIT(0)
#define COMMAND_MEMORY BIT(1)
#define BAR_IO BIT(0)
#define BAR_64_BITS BIT(2)

static void select_word(u32 function, u8 reg)
{
    out32(PORT_ADDRESS, ADDRESS_ENABLE | function << 8 | (reg & ~3U));
}

u32 pci_read(u32 function, u8 reg)
{
    select_word(function, reg);
    return in32(PORT_DATA) >> 8 * (reg % 4);
}

void pci_write_byte(u32 function, u8 reg, u8 value)
{
    select_word(function, reg);
    out8(PORT_DATA + reg % 4, value);
}

static struct pci_window open_window(u32 function)
{
    u64 bar = pci_read(function, PCI_BAR0);
    struct pci_window window = {bar & (bar & BAR_IO ? BITS(15, 2) : BITS(31, 4)), !(bar & BAR_IO)};

    if (window.in_memory && bar & BAR_64_BITS)
        window.address |= (u64)pci_read(function, PCI_BAR1) << 32;
    /* The read leaves the register selected. */
    if (window.address)
        out16(PORT_DATA,
              pci_read(function, PCI_COMMAND) | (window.in_memory ? COMMAND_MEMORY : COMMAND_IO));
    return window;
}

struct pci_window pci_find_class(u32 first, u32 last)
{
    struct pci_window window = {0};

    for (u32 function = 0; function < FUNCTION_COUNT && !window.address; function++) {
        bool present = pci_read(function, PCI_IDENTITY) != UINT32_MAX;
        u32 class = present ? pci_read(function, PCI_CLASS) >> 8 : 0;

        if (class >= first && class <= last)
            window = open_window(function);
        if (function % FUNCTIONS_IN_A_DEVICE == 0 &&
            !(present && pci_read(function, PCI_HEADER) & HEADER_SEVERAL_FUNCTIONS))
            function += FUNCTIONS_IN_A_DEVICE - 1;
    }
    return window;
}
