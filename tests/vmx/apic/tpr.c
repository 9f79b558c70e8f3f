/* The TPR shadow, through CR8, the APIC-access page and the MSR; and its threshold. */
#include "tests/vmx/apic/bench.h"

#define THRESHOLD 5
#define CLASSES 16

TEST(vmx, tpr, shadow_and_threshold, "21.4",
     "MOV CR8 uses the shadow, and one that goes below the threshold is followed by an exit",
     NEEDS(NEED_CONTROL(TPR_SHADOW)))
{
    struct apic_bench it = apic_bench_new(0);
    volatile u32 *tpr = &it.apic->reg[APIC_TPR].value;

    vmwrite(TPR_THRESHOLD, THRESHOLD);
    *tpr = 0x9a;
    EXPECT_RUNS(it.guest, STEP(guest_from_cr8));
    CHECK_HEX(it.guest->registers.rdx, 9, "what the guest read");

    it.guest->registers.rdx = THRESHOLD;
    EXPECT_RUNS(it.guest, STEP(guest_to_cr8));
    CHECK_HEX(*tpr, THRESHOLD << 4, "the shadow at the threshold");
    it.guest->registers.rdx = THRESHOLD - 1;
    guest_goto(it.guest, LABEL(guest_to_cr8));
    EXPECT_EXIT(it.guest, .reason = REASON_TPR_BELOW_THRESHOLD, .at = LABEL(guest_to_cr8_after));
    CHECK_HEX(*tpr, (THRESHOLD - 1) << 4, "the shadow below the threshold");
    CHECK_HEX(apic_priority(), 0, "the real TPR");
}

TEST(vmx, tpr, cr8_exiting_comes_first, "21.4", "the exits for CR8 outrank the shadow",
     NEEDS(NEED_CONTROL(TPR_SHADOW), NEED_CONTROL(CR8_LOAD_EXITING),
           NEED_CONTROL(CR8_STORE_EXITING)))
{
    struct apic_bench it = apic_bench_new(0);

    it.guest->registers.rdx = 1;
    EXPECT_RUNS(it.guest, STEP(guest_to_cr8));
    guest_control(CTL_CR8_LOAD_EXITING, true);
    guest_control(CTL_CR8_STORE_EXITING, true);
    it.guest->registers.rdx = 2;
    EXPECT_STOPPED(it.guest, STEP(guest_to_cr8), CR_ACCESS, MOV_TO(8, REG_DX));
    EXPECT_STOPPED(it.guest, STEP(guest_from_cr8), CR_ACCESS, MOV_FROM(8, REG_DX));
    CHECK_HEX(it.apic->reg[APIC_TPR].value, 1 << 4, "the shadow");
}

TEST_FUNCTION(run_register)
{
    struct apic_bench it = apic_bench_new(*(const unsigned *)row);
    /* Through the page, the upper bytes of a write are cleared. The MSR refuses them. */
    u32 upper = it.features & WITH_PAGE ? 0xabcdef00 : 0;

    vmwrite(TPR_THRESHOLD, THRESHOLD);
    for (u32 class = 0; class < CLASSES; class ++) {
        u32 value = class << 4 | (CLASSES - 1 - class);
        struct step code;

        check_context("priority %#x", value);
        apic_clear(&it, UINT8_MAX);
        code = apic_aim_write(&it, APIC_TPR, upper | value);
        EXPECT_EXIT(it.guest, .at = code.after,
                    .reason = class < THRESHOLD ? REASON_TPR_BELOW_THRESHOLD : REASON_CPUID);
        CHECK_HEX(it.apic->reg[APIC_TPR].value, value, "the shadow");
        if (class >= THRESHOLD && EXPECT_RUNS(it.guest, apic_aim_read(&it, APIC_TPR)))
            CHECK_HEX(guest_edx_eax(it.guest), value, "what the guest read");
    }
    CHECK_HEX(apic_priority(), 0, "the real TPR");
}

TEST_CASE(vmx, tpr, through_the_page, run_register, "21.5.3.3",
          "offset 80H of the APIC-access page is the shadow, with an exit below the threshold",
          NEEDS(&need_apic_page), .row = &(const unsigned){WITH_PAGE});
TEST_CASE(vmx, tpr, through_the_msr, run_register, "21.4",
          "MSR 808H is the shadow, with an exit below the threshold", NEEDS(&need_apic_msrs),
          .row = &(const unsigned){WITH_MSRS});

TEST(vmx, tpr, in_a_string, "21.5.3.2",
     "a string's first iteration reads the shadow, and its second causes an APIC-access exit",
     NEEDS(&need_apic_page))
{
    struct apic_bench it = apic_bench_new(WITH_PAGE);

    apic_clear(&it, THRESHOLD << 4);
    apic_aim(&it, LABEL(guest_rep_lods), APIC_OFFSET(APIC_TPR));
    it.guest->registers.rsi = it.guest->registers.rbx;
    it.guest->registers.rcx = 2;
    EXPECT_EXIT(it.guest, .reason = REASON_APIC_ACCESS, .at = LABEL(guest_rep_lods),
                .qualification = APIC_OFFSET(APIC_TPR) + sizeof(u32));
    CHECK_HEX(it.guest->registers.rax, THRESHOLD << 4, "what the first iteration read");
    CHECK_EQ(it.guest->registers.rcx, 1, "the iterations that are left");
}

TEST(vmx, tpr, threshold_at_entry, "22.6.7",
     "an entry with the shadow below the threshold exits at once, though after an injection",
     NEEDS(&need_apic_page))
{
    struct apic_bench it = apic_bench_new(WITH_PAGE);

    vmwrite(TPR_THRESHOLD, THRESHOLD);
    apic_clear(&it, THRESHOLD << 4);
    EXPECT_RUNS(it.guest, STEP(guest_nop));
    apic_clear(&it, (THRESHOLD << 4) - 1);
    guest_goto(it.guest, LABEL(guest_nop));
    vmwrite(GUEST_INTERRUPTIBILITY, BLOCKED_BY_MOV_SS);
    EXPECT_EXIT(it.guest, .reason = REASON_TPR_BELOW_THRESHOLD, .at = LABEL(guest_nop));
    guest_set_gate(it.guest, VECTOR_UD, true);
    vmwrite(ENTRY_EVENT, guest_exception(it.guest, VECTOR_UD));
    EXPECT_EXIT(it.guest, .reason = REASON_TPR_BELOW_THRESHOLD, .at = LABEL(guest_handler));
}

TEST(vmx, tpr, leaves_a_step_pending, "23.3.4",
     "the exit for the threshold outranks the single step of its instruction, and saves it",
     NEEDS(NEED_CONTROL(TPR_SHADOW)))
{
    struct apic_bench it = apic_bench_new(0);

    vmwrite(TPR_THRESHOLD, THRESHOLD);
    apic_clear(&it, UINT8_MAX);
    guest_goto(it.guest, LABEL(guest_to_cr8));
    guest_set_bits(GUEST_RFLAGS, RFLAGS_TF, true);
    EXPECT_EXIT(it.guest, .reason = REASON_TPR_BELOW_THRESHOLD, .at = LABEL(guest_to_cr8_after));
    vmwrite(TPR_THRESHOLD, 0);
    EXPECT_DEBUG(it.guest, LABEL(guest_to_cr8_after), DR6_BS);
}
