#include "selftest/host/dump_source.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define MOST_NUMBERS 6

static struct line {
    bool is_msr;
    u64 numbers[MOST_NUMBERS];
} lines[4096];
static size_t line_count;

static void dump_cpuid(u32 leaf, u32 subleaf, u32 out[4])
{
    memset(out, 0, 4 * sizeof(*out));
    for (const struct line *line = lines; line < lines + line_count; line++)
        if (!line->is_msr && line->numbers[0] == leaf && line->numbers[1] == subleaf)
            for (size_t i = 0; i < 4; i++)
                out[i] = line->numbers[2 + i];
}

static bool dump_msr(u32 index, u64 *value)
{
    for (const struct line *line = lines; line < lines + line_count; line++) {
        if (line->is_msr && line->numbers[0] == index) {
            *value = line->numbers[1];
            return true;
        }
    }
    return false;
}

const struct cpu_source *dump_source_open(const char *path)
{
    static const struct cpu_source source = {dump_cpuid, dump_msr};
    FILE *file = fopen(path, "r");
    char text[1024];

    if (!file) {
        perror(path);
        exit(2);
    }
    while (line_count < COUNT_OF(lines) && fgets(text, sizeof(text), file)) {
        struct line *line = &lines[line_count];
        char *cursor = strchr(text, ' ');

        line->is_msr = strncmp(text, "msr ", 4) == 0;
        if ((!line->is_msr && strncmp(text, "cpuid ", 6) != 0) || strstr(text, "fault"))
            continue;
        for (size_t i = 0; i < MOST_NUMBERS; i++)
            line->numbers[i] = strtoull(cursor, &cursor, 16);
        line_count++;
    }
    (void)fclose(file);
    return &source;
}
