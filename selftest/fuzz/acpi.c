/* The input is physical memory, with the root pointer at address 0. */
#include "kernel/acpi.h"

#include "arch/paging.h"
#include "selftest/fuzz/fuzz.h"

static const u8 *memory;
static size_t memory_size;

static struct mapping {
    struct mapping *next;
    u8 bytes[];
} * mappings;

/* Each range is a copy with no slack, so that reading on into the next table is caught. */
static const u8 *map(u64 physical, u64 size)
{
    struct mapping *mapping;

    if (physical > memory_size || size > memory_size - physical)
        return NULL;
    mapping = malloc(sizeof(*mapping) + size);
    mapping->next = mappings;
    mappings = mapping;
    return memcpy(mapping->bytes, memory + physical, size);
}

static void unmap_all(void)
{
    while (mappings) {
        struct mapping *next = mappings->next;

        free(mappings);
        mappings = next;
    }
}

/* The kernel maps these addresses, and writes to them. */
static void check_devices(const struct acpi *acpi)
{
    assert(acpi->hpet <= DIRECT_MAP_SIZE - KIB && acpi->hpet % sizeof(u32) == 0);
    assert(acpi->ioapic_count <= COUNT_OF(acpi->ioapics));
    for (size_t i = 0; i < acpi->ioapic_count; i++)
        assert(acpi->ioapics[i].physical && acpi->ioapics[i].physical % sizeof(u32) == 0);
    if (acpi->console.stride)
        assert(acpi->console.address % acpi->console.stride == 0);
    else
        assert(acpi->console.address <= UINT16_MAX);
}

static void check_cpus(const struct acpi *acpi)
{
    assert(acpi->cpu_count <= COUNT_OF(acpi->apic_ids));
    for (size_t i = 0; i < acpi->cpu_count; i++)
        for (size_t earlier = 0; earlier < i; earlier++)
            assert(acpi->apic_ids[earlier] != acpi->apic_ids[i]);
}

int LLVMFuzzerTestOneInput(const u8 *data, size_t size)
{
    u8 rsdp[RSDP_SIZE] = {0};
    struct acpi acpi;

    memory = data;
    memory_size = size;
    memcpy(rsdp, data, MIN(size, sizeof(rsdp)));
    acpi_parse(&acpi, rsdp, map);
    unmap_all();
    check_devices(&acpi);
    check_cpus(&acpi);
    return 0;
}
