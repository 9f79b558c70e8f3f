#include "boot/multiboot2.h"

#include "arch/string.h"

enum tag_type {
    TAG_END = 0,
    TAG_COMMAND_LINE = 1,
    TAG_MEMORY_MAP = 6,
    TAG_FRAMEBUFFER = 8,
    TAG_EFI64_SYSTEM_TABLE = 12,
    TAG_ACPI_1 = 14,
    TAG_ACPI_2 = 15,
};

struct tag {
    u32 type;
    u32 size;
};

struct memory_entry {
    u64 base;
    u64 length;
    u32 type;
} PACKED;

struct framebuffer_tag {
    u64 address;
    u32 pitch, width, height;
    u8 bits_per_pixel, type;
    u16 reserved;
    struct {
        u8 position, size;
    } colours[3]; /* red, green, blue */
} PACKED;

#define FRAMEBUFFER_DIRECT_COLOUR 1
#define FIXED_PART_SIZE 8
#define MEMORY_MAP_HEADER_SIZE 8
#define MEMORY_AVAILABLE 1

static void parse_memory_map(struct boot_info *boot, const u8 *body, size_t size)
{
    struct memory_entry entry;
    u32 stride;

    if (size < MEMORY_MAP_HEADER_SIZE)
        return;
    memcpy(&stride, body, sizeof(stride));
    if (stride < sizeof(entry))
        return;
    for (size_t at = MEMORY_MAP_HEADER_SIZE; at + stride <= size; at += stride) {
        memcpy(&entry, body + at, sizeof(entry));
        if (entry.type == MEMORY_AVAILABLE)
            boot_info_add_ram(boot, entry.base, entry.length);
    }
}

static void parse_framebuffer(struct boot_info *boot, const u8 *body, size_t size)
{
    struct framebuffer_tag tag;

    if (size < sizeof(tag))
        return;
    memcpy(&tag, body, sizeof(tag));
    if (tag.type != FRAMEBUFFER_DIRECT_COLOUR)
        return;
    boot->framebuffer = (struct framebuffer){tag.address, tag.width, tag.height, tag.pitch,
                                             .bytes_per_pixel = (tag.bits_per_pixel + 7) / 8};
    for (size_t i = 0; i < COUNT_OF(tag.colours); i++)
        boot->framebuffer.masks[2 - i] = low_bits(tag.colours[i].size)
                                         << tag.colours[i].position % 32;
}

static void parse_tag(struct boot_info *boot, u32 type, const u8 *body, size_t size)
{
    switch (type) {
    case TAG_COMMAND_LINE:
        boot->command_line_cut = size > sizeof(boot->command_line);
        memcpy(boot->command_line, body, MIN(size, sizeof(boot->command_line) - 1));
        break;
    case TAG_MEMORY_MAP:
        parse_memory_map(boot, body, size);
        break;
    case TAG_FRAMEBUFFER:
        parse_framebuffer(boot, body, size);
        break;
    case TAG_EFI64_SYSTEM_TABLE:
        boot->path = BOOT_MULTIBOOT2_UEFI;
        break;
    case TAG_ACPI_1:
    case TAG_ACPI_2:
        if (type == TAG_ACPI_2 || !boot->rsdp[0])
            memcpy(boot->rsdp, body, MIN(size, sizeof(boot->rsdp)));
        break;
    default:
        break;
    }
}

void multiboot2_parse(struct boot_info *boot, const u8 *information, size_t size)
{
    struct tag tag;

    boot->path = BOOT_MULTIBOOT2;
    for (size_t at = FIXED_PART_SIZE; at + sizeof(tag) <= size; at += align_up(tag.size, 8)) {
        memcpy(&tag, information + at, sizeof(tag));
        if (tag.type == TAG_END || tag.size < sizeof(tag) || tag.size > size - at)
            return;
        parse_tag(boot, tag.type, information + at + sizeof(tag), tag.size - sizeof(tag));
    }
}
