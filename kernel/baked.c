#include "kernel/baked.h"

#include "kernel/boot_info.h"

/* tools/assay/image.py finds this by its marker. It is not const, or the compiler would fold it. */
struct {
    char marker[32];
    char text[COMMAND_LINE_SIZE];
} baked_area = {.marker = "\x01"
                          "assay baked options:"};

const char *baked_options(void)
{
    baked_area.text[COMMAND_LINE_SIZE - 1] = '\0';
    return baked_area.text;
}
