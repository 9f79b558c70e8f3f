#include "shortcut.h"

#define MOST_IN_A_ROW 32

bool shortcut_is_safe(void)
{
    static unsigned asked;
    uint64_t watchful = bit(FLAG_TF) | bit(FLAG_IF) | bit(FLAG_RF);

    return cpu.code_bits == 64 && !(cpu.reg[RFLAGS] & watchful) && ++asked % MOST_IN_A_ROW;
}

static void set_flags(uint64_t left, uint64_t right, uint64_t result, uint64_t carries,
                      unsigned top)
{
    uint64_t flags = cpu.reg[RFLAGS] & ~ARITHMETIC_FLAGS;

    flags |= has(carries, top) << FLAG_CF | (has(carries, top) != has(carries, top - 1)) << FLAG_OF;
    flags |= (carries && has(left ^ right ^ result, 4)) << FLAG_AF;
    flags |= !(result & ones(top + 1)) << FLAG_ZF | has(result, top) << FLAG_SF;
    flags |= !__builtin_parity((uint8_t)result) << FLAG_PF;
    machine_set(RFLAGS, flags);
}

/* `carries` has a bit for each position that carries or borrows into the next. */
static bool calculate(ZydisMnemonic mnemonic, uint64_t left, uint64_t right, unsigned top,
                      uint64_t *result)
{
    uint64_t carries = 0;

    switch (mnemonic) {
    case ZYDIS_MNEMONIC_MOV:
        *result = right;
        return true;
    case ZYDIS_MNEMONIC_ADD:
    case ZYDIS_MNEMONIC_INC:
        *result = left + right;
        carries = (left & right) | ((left | right) & ~*result);
        break;
    case ZYDIS_MNEMONIC_SUB:
    case ZYDIS_MNEMONIC_CMP:
    case ZYDIS_MNEMONIC_DEC:
        *result = left - right;
        carries = (~left & right) | ((~left | right) & *result);
        break;
    case ZYDIS_MNEMONIC_AND:
    case ZYDIS_MNEMONIC_TEST:
        *result = left & right;
        break;
    case ZYDIS_MNEMONIC_OR:
        *result = left | right;
        break;
    case ZYDIS_MNEMONIC_XOR:
        *result = left ^ right;
        break;
    default:
        return false;
    }
    set_flags(left, right, *result, carries, top);
    return true;
}

static bool execute_arithmetic(const struct instruction *it)
{
    const ZydisDecodedOperand *source = &it->operand[1];
    bool by_one = it->is.operand_count_visible == 1;
    uint64_t carry = cpu.reg[RFLAGS] & bit(FLAG_CF);
    uint64_t right, result;

    if (!is_whole_register(&it->operand[0]) ||
        (!by_one && !is_whole_register(source) && source->type != ZYDIS_OPERAND_TYPE_IMMEDIATE))
        return false;
    right = by_one                      ? 1
            : is_whole_register(source) ? operand_read(it, 1, &cpu)
                                        : source->imm.value.u;
    if (!calculate(it->is.mnemonic, operand_read(it, 0, &cpu), right, it->operand[0].size - 1,
                   &result))
        return false;
    if (by_one)
        machine_set(RFLAGS, (cpu.reg[RFLAGS] & ~bit(FLAG_CF)) | carry);
    if (it->operand[0].actions & ZYDIS_OPERAND_ACTION_MASK_WRITE)
        operand_write(it, 0, result & ones(it->operand[0].size));
    return true;
}

bool shortcut_execute(const struct instruction *it)
{
    uint64_t next = it->next;

    if (it->branch == RELATIVE_JUMP || tests_flags(it))
        next =
            it->branch == RELATIVE_JUMP || condition_holds(it, cpu.reg[RFLAGS]) ? it->target : next;
    else if (it->is.mnemonic != ZYDIS_MNEMONIC_NOP && !execute_arithmetic(it))
        return shortcut_with_memory(it);
    machine_set(RIP, next);
    return true;
}
