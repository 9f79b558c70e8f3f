/* Which serial port gets the log. */
#pragma once

#include "kernel/acpi.h"

/* The one that the options name if that is an I/O port; by default COM1. It needs no paging. */
void serial_start(void);

/*
 * A port in memory that the options name. By default, one that the firmware's tables name; or if
 * COM1 is missing, another of the BIOS's or a PCI card.
 */
void serial_find_more(const struct boot_info *boot, const struct acpi *acpi);

/* For the header. */
const char *serial_description(void);
