#include "loader.h"

#include <errno.h>
#include <stdio.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

#include "machine.h"

#define PLACEHOLDER 0x100000
#define PLACEHOLDER_ENTRY (PLACEHOLDER + 32)
#define INFORMATION 0x10000
#define BIOS_AREA 0xe0000
#define BIOS_AREA_SIZE 0x20000
#define RSDP_SIZE 20

/* Words of the version 1 information. */
enum {
    INFO_FLAGS = 0,
    INFO_LOWER_KIB = 1,
    INFO_COMMAND_LINE = 4,
    INFO_MAP_SIZE = 11,
    INFO_MAP = 12,
    INFO_WORDS
};

struct __attribute__((packed)) range_1 {
    uint32_t size;
    uint64_t start, length;
    uint32_t type;
};

struct range_2 {
    uint64_t start, length;
    uint32_t type, reserved;
};

static uint8_t block[8192];
static uint32_t block_size;

int loader_placeholder(void)
{
    const uint32_t magic = 0x1badb002, addresses_follow = 1 << 16;
    const uint32_t words[16] = {magic,       addresses_follow, -(magic + addresses_follow),
                                PLACEHOLDER, PLACEHOLDER,      0,
                                0,           PLACEHOLDER_ENTRY};
    int file = memfd_create("placeholder", 0);

    if (file < 0 || write(file, words, sizeof(words)) < 0 || ftruncate(file, 8192))
        quit("cannot make a file in memory: %s", strerror(errno));
    return file;
}

static void append(const void *bytes, size_t size)
{
    if (size > sizeof(block) - block_size)
        quit("the command line is too long");
    memcpy(block + block_size, bytes, size);
    block_size += size;
}

static void append_tag(uint32_t type, const void *bytes, uint32_t size)
{
    append((uint32_t[]){type, 8 + size}, 8);
    append(bytes, size);
    append(&(uint64_t){0}, -size % 8);
}

static void append_memory_map(const uint32_t *info)
{
    struct range_1 found[32];
    struct {
        uint32_t entry_size, version;
        struct range_2 ranges[LENGTH(found)];
    } map = {.entry_size = sizeof(struct range_2)};
    size_t count = info[INFO_MAP_SIZE] / sizeof(found[0]) % LENGTH(found);

    physical_read(info[INFO_MAP], found, sizeof(found));
    for (size_t i = 0; i < count; i++)
        map.ranges[i] = (struct range_2){found[i].start, found[i].length, found[i].type, 0};
    append_tag(6, &map, 8 + count * sizeof(struct range_2));
}

static void append_rsdp(void)
{
    static uint8_t area[BIOS_AREA_SIZE];

    physical_read(BIOS_AREA, area, sizeof(area));
    for (size_t offset = 0; offset + RSDP_SIZE <= sizeof(area); offset += 16) {
        uint8_t sum = 0;

        for (size_t i = 0; i < RSDP_SIZE; i++)
            sum += area[offset + i];
        if (!sum && memcmp(area + offset, "RSD PTR ", 8) == 0) {
            append_tag(14, area + offset, RSDP_SIZE);
            return;
        }
    }
}

static void build_version_2(const uint32_t *info, const char *command_line)
{
    append(&(uint64_t){0}, 8);
    append_tag(1, command_line, strlen(command_line) + 1);
    append_tag(4, &info[INFO_LOWER_KIB], 8);
    append_memory_map(info);
    append_rsdp();
    append_tag(0, "", 0);
    memcpy(block, &block_size, sizeof(block_size));
    machine_set(RAX, 0x36d76289);
}

/* By custom its command line starts with the kernel's name. */
static void build_version_1(uint32_t *info, const char *command_line)
{
    info[INFO_FLAGS] = bit(0) | bit(2) | bit(6); /* sizes, command line, map */
    info[INFO_COMMAND_LINE] = INFORMATION + INFO_WORDS * sizeof(*info);
    append(info, INFO_WORDS * sizeof(*info));
    append("kernel ", *command_line ? 7 : 6);
    append(command_line, strlen(command_line) + 1);
}

void loader_boot(const struct kernel_file *kernel, const char *command_line)
{
    static const uint8_t zeros[4 * 4096];
    uint32_t info[INFO_WORDS];

    machine_breakpoint(PLACEHOLDER_ENTRY, true);
    machine_run();
    machine_breakpoint(PLACEHOLDER_ENTRY, false);

    physical_read(cpu.reg[RBX], info, sizeof(info));
    if (kernel->multiboot_version == 2)
        build_version_2(info, command_line);
    else
        build_version_1(info, command_line);
    physical_write(INFORMATION, block, block_size);

    /* The rest of RAM is still zero. */
    physical_write(PLACEHOLDER, zeros, sizeof(zeros));
    for (size_t i = 0; i < kernel->part_count; i++)
        physical_write(kernel->parts[i].physical, kernel->parts[i].bytes, kernel->parts[i].size);
    machine_set(RBX, INFORMATION);
    machine_set(RIP, kernel->entry);
}
