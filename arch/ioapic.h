/* The I/O APICs and the 8259 pair: quiet, except for a line that is routed on purpose. */
#pragma once

#include "arch/types.h"

void pic_mask_all(void);

/* Takes charge of an I/O APIC and masks all its lines. */
void ioapic_add(u64 physical, u32 first_gsi);

/* Delivers an edge on a line to this processor as an NMI. False if no I/O APIC has the line. */
bool ioapic_route_nmi(u32 gsi);
void ioapic_mask(u32 gsi);
