#include "tests/debug/common.h"

#define EACH_DR(X) X(0) X(1) X(2) X(3) X(4) X(5) X(6) X(7)
#define EACH_SIZE(X) X(1) X(2) X(4) X(8)

#define X(number) \
    ONE_LABELS(from_dr##number); \
    ONE_LABELS(to_dr##number);
EACH_DR(X)
#undef X

#define X(number) ONE_OF(from_dr##number),
const struct one mov_from_dr[DR_COUNT] = {EACH_DR(X)};
#undef X

#define X(number) ONE_OF(to_dr##number),
const struct one mov_to_dr[DR_COUNT] = {EACH_DR(X)};
#undef X

#define X(size) \
    ONE_LABELS(load##size); \
    ONE_LABELS(store##size);
EACH_SIZE(X)
#undef X

const struct one *memory_access(bool write, unsigned size)
{
#define X(size) [size] = {ONE_OF(load##size), ONE_OF(store##size)},
    static const struct one accesses[][2] = {EACH_SIZE(X)};
#undef X

    return &accesses[size][write];
}
