/* What the kernel needs from the ACPI tables. Pure: it also compiles on the host. */
#pragma once

#include "kernel/boot_info.h"
#include "kernel/console/uart.h"

/* A field is zero where the firmware says nothing. */
struct acpi {
    u16 pm_timer_port;
    u16 pm1_control[2];
    bool has_soft_off;
    u8 soft_off[2]; /* the sleep type of S5, for each control register */
    u16 reset_port;
    u8 reset_value;
    u64 hpet;
    struct uart console;
    u32 timer_gsi; /* where ISA interrupt 0 arrives */
    size_t cpu_count;
    u32 apic_ids[256]; /* of the processors that are enabled, the boot processor too */
    size_t ioapic_count;
    struct {
        u32 physical;
        u32 first_gsi;
    } ioapics[16];
};

/* Makes a physical range readable. NULL if there is no such memory. */
typedef const u8 *acpi_mapper(u64 physical, u64 size);

void acpi_parse(struct acpi *acpi, const u8 rsdp[RSDP_SIZE], acpi_mapper *map);
