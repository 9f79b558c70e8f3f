#include "system/mca.h"

#include "arch/cpu.h"
#include "arch/msr.h"
#include "kernel/header.h"
#include "kernel/log.h"

unsigned mca_banks(void)
{
    return cpu_has(CPU_MCA) ? MIN(field_of(rdmsr_or_zero(IA32_MCG_CAP), MCG_BANKS), MOST_BANKS) : 0;
}

struct logged_error mca_read(unsigned bank)
{
    u64 status = rdmsr_or_zero(IA32_MC_STATUS(bank));
    bool valid = status & MC_VALID;

    return (struct logged_error){
        bank, status, valid && status & MC_HAS_ADDRESS ? rdmsr_or_zero(IA32_MC_ADDR(bank)) : 0,
        valid && status & MC_HAS_MISC ? rdmsr_or_zero(IA32_MC_MISC(bank)) : 0};
}

static unsigned bank_in_hand;

static void log_words(const char *words)
{
    log_comment("mca-error: bank %u: %s", bank_in_hand, words);
}

/* The banks outlast a reset, so they may tell why the machine went down. No test clears them. */
static void describe(void)
{
    unsigned banks = mca_banks(), errors = 0;

    for (bank_in_hand = 0; bank_in_hand < banks; bank_in_hand++) {
        struct logged_error error = mca_read(bank_in_hand);

        if (error.status & MC_VALID) {
            mca_decode(&this_cpu, &error, log_words);
            errors++;
        }
    }
    if (banks)
        log_comment("mca: %u banks, %u with an error logged", banks, errors);
    else
        log_comment("mca: none");
}

DESCRIBE(mca, describe);
