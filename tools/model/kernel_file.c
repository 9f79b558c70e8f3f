#include "kernel_file.h"

#include <errno.h>
#include <fcntl.h>
#include <gelf.h>
#include <string.h>

#define MAGIC_1 0x1badb002
#define MAGIC_2 0xe85250d6
#define REACH_1 8192
#define REACH_2 32768
#define TAG_END 0
#define TAG_ENTRY 3

/* What the model's 256 MiB leave beside the firmware. */
#define LOWEST_ADDRESS 0x100000
#define HIGHEST_ADDRESS 0xf000000

struct bytes {
    const uint8_t *start;
    size_t size;
};

static uint32_t word_at(struct bytes file, size_t offset)
{
    uint32_t word = 0;

    if (offset + sizeof(word) <= file.size)
        memcpy(&word, file.start + offset, sizeof(word));
    return word;
}

/* A header starts with its magic number, and its first words add up to zero. */
static bool is_header(struct bytes file, size_t offset, uint32_t magic, size_t words)
{
    uint32_t sum = 0;

    for (size_t i = 0; i < words; i++)
        sum += word_at(file, offset + 4 * i);
    return word_at(file, offset) == magic && sum == 0;
}

static void read_tags(struct kernel_file *kernel, struct bytes file, size_t offset)
{
    while ((uint16_t)word_at(file, offset) != TAG_END && word_at(file, offset + 4) >= 8) {
        if ((uint16_t)word_at(file, offset) == TAG_ENTRY)
            kernel->entry = word_at(file, offset + 8);
        offset += ((size_t)word_at(file, offset + 4) + 7) / 8 * 8;
    }
}

static void find_header(struct kernel_file *kernel, struct bytes file)
{
    for (size_t offset = 0; offset < REACH_2; offset += 4) {
        if (offset < REACH_1 && is_header(file, offset, MAGIC_1, 3))
            kernel->multiboot_version = 1;
        if (offset % 8 == 0 && is_header(file, offset, MAGIC_2, 4)) {
            kernel->multiboot_version = 2;
            read_tags(kernel, file, offset + 16);
            return;
        }
    }
}

static void add_part(struct kernel_file *kernel, struct bytes file, const GElf_Phdr *header,
                     const char *path)
{
    if (header->p_offset > file.size || header->p_filesz > file.size - header->p_offset ||
        header->p_filesz > header->p_memsz || kernel->part_count == LENGTH(kernel->parts))
        quit("%s is damaged or cut short", path);
    if (header->p_paddr < LOWEST_ADDRESS || header->p_paddr > HIGHEST_ADDRESS ||
        header->p_memsz > HIGHEST_ADDRESS - header->p_paddr)
        quit("%s must load between 1 MiB and 240 MiB", path);
    kernel->parts[kernel->part_count++] = (struct loadable){file.start + header->p_offset,
                                                            header->p_filesz,
                                                            header->p_vaddr,
                                                            header->p_paddr,
                                                            header->p_memsz,
                                                            header->p_flags & PF_X,
                                                            header->p_flags & PF_W};
}

void kernel_file_read(struct kernel_file *kernel, const char *path)
{
    int descriptor = open(path, O_RDONLY | O_CLOEXEC);
    struct bytes file = {0};
    GElf_Ehdr header;
    GElf_Phdr part;
    Elf *elf;

    if (descriptor < 0)
        quit("cannot read %s: %s", path, strerror(errno));
    elf_version(EV_CURRENT);
    elf = elf_begin(descriptor, ELF_C_READ_MMAP, NULL);
    if (!elf || !gelf_getehdr(elf, &header) || header.e_type != ET_EXEC ||
        (header.e_machine != EM_386 && header.e_machine != EM_X86_64))
        quit("%s is no static x86 ELF file", path);
    file.start = (const uint8_t *)elf_rawfile(elf, &file.size);

    *kernel = (struct kernel_file){.entry = header.e_entry};
    for (int i = 0; gelf_getphdr(elf, i, &part); i++) {
        if (part.p_type != PT_LOAD || !part.p_memsz)
            continue;
        add_part(kernel, file, &part, path);
        if (header.e_entry - part.p_vaddr < part.p_memsz)
            kernel->entry = header.e_entry - part.p_vaddr + part.p_paddr;
    }
    find_header(kernel, file);
    if (!kernel->multiboot_version || !kernel->part_count)
        quit("%s has no multiboot header, or nothing to load", path);
}
