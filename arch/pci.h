/* PCI, through the configuration ports. */
#pragma once

#include "arch/types.h"

struct pci_window {
    u64 address; /* 0 if there is none */
    bool in_memory;
};

/* The first window of the first function whose class, subclass and interface lie in a range;
 * opened. */
struct pci_window pci_find_class(u32 first, u32 last);
