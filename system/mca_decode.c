/* A logged machine-check error in words: its architectural code, and what appendix E adds. */
#include "arch/generations.h"
#include "kernel/format.h"
#include "system/mca.h"

/* Bit 12 only says that corrected errors are being filtered. */
#define ERROR_CODE (BITS(15, 0) & ~BIT(12))
#define INTERNAL_TIMER 0x400

#define MISC_DIMM BITS(17, 16)
#define MISC_CHANNEL BITS(19, 18)

/* Text that is longer is said in several pieces. */
#define PIECE 160

enum kind {
    CORE2_BUS,
    X7400_BUS,
    X7400_CONTROLLER,
    CONTROLLER,
    QPI,
    NEHALEM_INTERNAL,
    NEHALEM_MEMORY,
    NETBURST_BUS,
    NETBURST_CACHE,
    X7100,
    X7100_L3,
    X7100_BUS,
    X7100_CONTROLLER,
};

#define ANY_VALUE UINT32_MAX

static const struct {
    enum kind kind;
    u32 value;
    u64 mask;
    const char *words;
} fields[] = {
#define FLAG(kind, bit, words) {kind, 1, BIT(bit), words},
#define CODE(kind, mask, value, words) {kind, value, mask, words},
#define NUMBER(kind, mask, words) {kind, ANY_VALUE, mask, words},
#include "system/mca_fields.def"
};

static bool is_bus_error(u16 code)
{
    return code >> 11 == 1;
}

static bool is_cache_error(u16 code)
{
    return code >> 8 == 1;
}

static bool is_memory_error(u16 code)
{
    return code >> 7 == 1;
}

static const char *word(const char *const *words, size_t count, unsigned index)
{
    return index < count && words[index] ? words[index] : "unknown";
}

#define WORD(words, code, mask) word(words, COUNT_OF(words), field_of(code, mask))

/* The codes are those of volume 3A, chapter 14. */
static struct text architectural_words(u16 code)
{
    static const char *const simple[] = {
        "no error",  "unclassified error", "microcode ROM parity",     "external error",
        "FRC error", "internal parity",    "SMM code access violation"};
    static const char *const levels[] = {"level 0", "level 1", "level 2", "any level"};
    static const char *const types[] = {"instruction", "data", "generic"};
    static const char *const requests[] = {"access",    "read",       "write",
                                           "data read", "data write", "fetch",
                                           "prefetch",  "eviction",   "snoop"};
    static const char *const roles[] = {"source", "responder", "observer", "any party"};
    static const char *const spaces[] = {"memory", NULL, "I/O", "other"};
    static const char *const commands[] = {"access", "read", "write", "command", "scrub"};
    const char *level = WORD(levels, code, BITS(1, 0)), *type = WORD(types, code, BITS(3, 2));
    const char *request = WORD(requests, code, BITS(7, 4));

    if (is_bus_error(code))
        return text_of("bus %s as %s: %s %s, %s", code & BIT(8) ? "timeout" : "error",
                       WORD(roles, code, BITS(10, 9)), WORD(spaces, code, BITS(3, 2)), request,
                       level);
    if (code >> 10 == 1)
        return text_of("internal %s", code == INTERNAL_TIMER ? "timer error" : "error");
    if (is_cache_error(code))
        return text_of("%s cache error, %s, on %s", type, level, request);
    if (is_memory_error(code) && field_of(code, BITS(3, 0)) == 15)
        return text_of("memory error on %s", WORD(commands, code, BITS(6, 4)));
    if (is_memory_error(code))
        return text_of("memory error on %s, channel %lu", WORD(commands, code, BITS(6, 4)),
                       field_of(code, BITS(3, 0)));
    if (code >> 4 == 1)
        return text_of("%s TLB error, %s", type, level);
    if (code >> 2 == 3)
        return text_of("cache error, %s", level);
    return text_of("%s", code < COUNT_OF(simple) ? simple[code] : "unknown error");
}

static u64 kinds_on_core2(const struct cpu_info *cpu, unsigned bank, u16 code)
{
    /* Section E.2.1 calls the L3's bank both 4 and 6. */
    if (cpu->model != 0x1d || (bank != 4 && bank != 6))
        return is_bus_error(code) ? BIT(CORE2_BUS) : 0;
    if (code == INTERNAL_TIMER)
        return BIT(CONTROLLER) | BIT(X7400_CONTROLLER);
    return is_bus_error(code) ? BIT(X7400_BUS) : 0;
}

static u64 kinds_on_netburst(const struct cpu_info *cpu, unsigned bank, u16 code)
{
    if (cpu->model != 6 || bank != 4)
        return is_bus_error(code)     ? BIT(NETBURST_BUS)
               : is_cache_error(code) ? BIT(NETBURST_CACHE)
                                      : 0;
    if (code == INTERNAL_TIMER)
        return BIT(X7100) | BIT(CONTROLLER) | BIT(X7100_CONTROLLER);
    return BIT(X7100) | BIT(is_bus_error(code) ? X7100_BUS : X7100_L3);
}

static u64 kinds_of(const struct cpu_info *cpu, unsigned bank, u16 code)
{
    if (lineage_of(cpu) == LINEAGE_CORE2)
        return kinds_on_core2(cpu, bank, code);
    if (lineage_of(cpu) == LINEAGE_NETBURST)
        return kinds_on_netburst(cpu, bank, code);
    if (lineage_of(cpu) != LINEAGE_NEHALEM || cpu->model != 0x1a)
        return 0;
    if (bank <= 1)
        return is_bus_error(code) ? BIT(QPI) : 0;
    return bank == 7 ? BIT(NEHALEM_INTERNAL) : bank == 8 ? BIT(NEHALEM_MEMORY) : 0;
}

static void say_details(u64 kinds, const struct logged_error *error, void (*say)(const char *))
{
    struct text text = {0};

    for (size_t i = 0; i < COUNT_OF(fields); i++) {
        u64 value = field_of(error->status, fields[i].mask);

        if (!(kinds & BIT(fields[i].kind)) ||
            (fields[i].value == ANY_VALUE ? !value : value != fields[i].value))
            continue;
        if (text.length > PIECE) {
            say(text.chars);
            text = (struct text){0};
        }
        text_add(&text, "%s%s", text.length ? "; " : "", fields[i].words);
        if (fields[i].value == ANY_VALUE)
            text_add(&text, ": %lu", value);
    }
    if (text.length)
        say(text.chars);
    if (kinds & BIT(NEHALEM_MEMORY) && error->status & MC_HAS_MISC)
        say(text_of("channel %lu, DIMM %lu, syndrome %#lx", field_of(error->misc, MISC_CHANNEL),
                    field_of(error->misc, MISC_DIMM), error->misc >> 32)
                .chars);
}

void mca_decode(const struct cpu_info *cpu, const struct logged_error *error,
                void (*say)(const char *words))
{
    u64 status = error->status;
    u16 code = status & ERROR_CODE;
    struct text text =
        text_of("%s %s%s%s (status %#lx", status & MC_UNCORRECTED ? "uncorrected" : "corrected",
                architectural_words(code).chars, status & MC_CORRUPT ? ", context corrupt" : "",
                status & MC_OVERFLOW ? ", and others were lost" : "", status);

    if (status & MC_HAS_ADDRESS)
        text_add(&text, ", address %#lx", error->address);
    if (status & MC_HAS_MISC)
        text_add(&text, ", misc %#lx", error->misc);
    text_add(&text, ")");
    say(text.chars);
    say_details(kinds_of(cpu, error->bank, code), error, say);
}
