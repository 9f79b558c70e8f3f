/* In libFuzzer's place, for gcov: passes each file that is named to a harness. */
#include <stdio.h>

#include "selftest/fuzz/fuzz.h"

int main(int count, char **names)
{
    static u8 data[MIB];

    for (int i = 1; i < count; i++) {
        FILE *file = fopen(names[i], "rb");

        if (!file) {
            perror(names[i]);
            return 1;
        }
        LLVMFuzzerTestOneInput(data, fread(data, 1, sizeof(data), file));
        fclose(file);
    }
    return 0;
}
