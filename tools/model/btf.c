#include "btf.h"

#include "debugctl.h"
#include "faults.h"

static bool will_branch(const struct instruction *it)
{
    uint64_t count = cpu.reg[RCX] & ones(it->is.address_width);

    if (tests_flags(it))
        return condition_holds(it, cpu.reg[RFLAGS]);
    switch (it->is.mnemonic) {
    case ZYDIS_MNEMONIC_LOOP:
        return count != 1;
    case ZYDIS_MNEMONIC_LOOPE:
    case ZYDIS_MNEMONIC_LOOPNE:
        return count != 1 &&
               has(cpu.reg[RFLAGS], FLAG_ZF) == (it->is.mnemonic == ZYDIS_MNEMONIC_LOOPE);
    default:
        return it->branch == CONDITIONAL ? count == 0 : it->branch != NO_BRANCH;
    }
}

bool btf_hide_the_flag(const struct step *step)
{
    if (!debugctl_has(STEP_ON_BRANCHES) || !has(cpu.reg[RFLAGS], FLAG_TF) || FAULT(BTF_IGNORED) ||
        will_branch(&step->instruction))
        return false;
    machine_set(RFLAGS, cpu.reg[RFLAGS] & ~bit(FLAG_TF));
    return true;
}

static void set_it_in_memory(uint64_t flags_at)
{
    uint16_t flags = memory_number(flags_at, sizeof(flags)) | bit(FLAG_TF);

    memory_write(flags_at, &flags, sizeof(flags));
}

void btf_restore_the_flag(const struct step *step)
{
    ZydisMnemonic mnemonic = step->retired ? step->instruction.is.mnemonic : ZYDIS_MNEMONIC_NOP;

    if (mnemonic == ZYDIS_MNEMONIC_POPF || mnemonic == ZYDIS_MNEMONIC_POPFD ||
        mnemonic == ZYDIS_MNEMONIC_POPFQ)
        return;
    if (mnemonic == ZYDIS_MNEMONIC_PUSHF || mnemonic == ZYDIS_MNEMONIC_PUSHFD ||
        mnemonic == ZYDIS_MNEMONIC_PUSHFQ)
        set_it_in_memory(
            linear_address(&step->before, SS,
                           (step->before.reg[RSP] - step->instruction.is.operand_width / 8) &
                               ones(step->before.stack_bits)));
    if (step->interrupted)
        set_it_in_memory(step->saved_flags_at);
    else
        machine_set(RFLAGS, cpu.reg[RFLAGS] | bit(FLAG_TF));
}
