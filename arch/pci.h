/* PCI, through the configuration ports. */
#pragma once

#include "arch/types.h"

/* A function is its bus, device and function numbers in one word. Register 0 holds its IDs. */
u32 pci_read(u32 function, u8 reg);
void pci_write_byte(u32 function, u8 reg, u8 value);

struct pci_window {
    u64 address; /* 0 if there is none */
    bool in_memory;
};

/* The first window of the first function whose class, subclass and interface lie in a range;
 * opened. */
struct pci_window pci_find_class(u32 first, u32 last);
