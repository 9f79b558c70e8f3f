/* Short cuts that touch memory: the stack, and plain moves to and from the kernel's own variables.
 */
#include "msr.h"
#include "qemu.h"
#include "shortcut.h"

#define DR7_ENABLES 0xff

static const struct kernel_file *kernel;
static enum {
    UNKNOWN,
    UNWATCHED,
    WATCHED
} breakpoints;

void shortcut_know_kernel(const struct kernel_file *file)
{
    kernel = file;
}

void shortcut_forget(void)
{
    breakpoints = UNKNOWN;
}

/* Anything else may be a device, be closed to this ring, or have a breakpoint on it. */
static bool is_plain(uint64_t linear, size_t size)
{
    bool inside = false;

    for (size_t i = 0; i < kernel->part_count; i++) {
        const struct loadable *part = &kernel->parts[i];

        inside |= part->writable && linear >= part->linear &&
                  linear - part->linear + size <= part->size_in_memory;
    }
    if (!inside || cpu.ring)
        return false;
    if (breakpoints == UNKNOWN)
        breakpoints = number_after(qemu_monitor("info registers"), "DR7=") & DR7_ENABLES
                          ? WATCHED
                          : UNWATCHED;
    return breakpoints == UNWATCHED;
}

static bool load(uint64_t linear, size_t size, uint64_t *value)
{
    *value = 0;
    return is_plain(linear, size) && memory_read(linear, value, size);
}

static bool store(uint64_t linear, size_t size, uint64_t value)
{
    return is_plain(linear, size) && memory_write(linear, &value, size);
}

static bool push(uint64_t value)
{
    if (!store(cpu.reg[RSP] - sizeof(value), sizeof(value), value))
        return false;
    machine_set(RSP, cpu.reg[RSP] - sizeof(value));
    return true;
}

static bool pop(enum reg into)
{
    uint64_t value;

    if (!load(cpu.reg[RSP], sizeof(value), &value) || (into == RIP && !is_canonical(value)))
        return false;
    machine_set(RSP, cpu.reg[RSP] + sizeof(value));
    machine_set(into, value);
    return true;
}

static bool move(const struct instruction *it)
{
    const ZydisDecodedOperand *to = &it->operand[0], *from = &it->operand[1];
    uint64_t value;

    if (operand_is_memory(to) && from->type == ZYDIS_OPERAND_TYPE_IMMEDIATE)
        return store(operand_address(it, 0, &cpu), to->size / 8, from->imm.value.u);
    if (operand_is_memory(to) && is_whole_register(from))
        return store(operand_address(it, 0, &cpu), to->size / 8, operand_read(it, 1, &cpu));
    if (!is_whole_register(to) || !operand_is_memory(from) ||
        !load(operand_address(it, 1, &cpu), from->size / 8, &value))
        return false;
    operand_write(it, 0, value);
    return true;
}

static bool execute(const struct instruction *it)
{
    bool on_a_register = is_whole_register(&it->operand[0]);

    switch (it->is.mnemonic) {
    case ZYDIS_MNEMONIC_PUSH:
        return on_a_register && push(operand_read(it, 0, &cpu));
    case ZYDIS_MNEMONIC_POP:
        return on_a_register && pop(register_of(it->operand[0].reg.value));
    case ZYDIS_MNEMONIC_MOV:
    case ZYDIS_MNEMONIC_MOVZX:
        return move(it);
    case ZYDIS_MNEMONIC_CLFLUSH:
        return is_plain(operand_address(it, 0, &cpu), 1);
    default:
        return it->is.mnemonic == ZYDIS_MNEMONIC_LFENCE || it->is.mnemonic == ZYDIS_MNEMONIC_MFENCE;
    }
}

bool shortcut_with_memory(const struct instruction *it)
{
    uint64_t next = it->next;

    if (it->branch == NEAR_RETURN)
        return !it->is.raw.imm[0].size && it->is.operand_width == 64 && pop(RIP);
    if (it->branch == RELATIVE_CALL)
        next = it->target;
    if (!(it->branch == RELATIVE_CALL ? push(it->next) : execute(it)))
        return false;
    machine_set(RIP, next);
    return true;
}
