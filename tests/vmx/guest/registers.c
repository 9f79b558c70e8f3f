/* A guest's accesses to control and debug registers: masks, shadows, CR3 targets and exits. */
#include "tests/vmx/guest/guest.h"

/* The qualifications (23.2.1), for the operand RDX. */
#define WITH_DX (2UL << 8)
#define MOV_TO(number) (WITH_DX | (number))
#define MOV_FROM(number) (MOV_TO(number) | BIT(4))
#define CLTS (2UL << 4)
#define LMSW(source) (3UL << 4 | (u64)(source) << 16)

/* Runs guest_NAME with RDX = value. It must cause that exit, or none if the reason is CPUID. */
#define RUN(guest, name, value, reason, qualification) \
    run(HERE, guest, (struct step){LABEL(guest_##name), LABEL(guest_##name##_after)}, value, \
        REASON_##reason, qualification)
#define PASSES(guest, name, value) RUN(guest, name, value, CPUID, 0)

static u64 run(struct check_site site, struct guest *guest, struct step code, u64 value,
               enum exit_reason reason, u64 qualification)
{
    struct exit exit = {.reason = reason,
                        .qualification = qualification,
                        .at = reason == REASON_CPUID ? code.after : code.start,
                        .next = reason == REASON_CPUID ? NULL : code.after};

    vmwrite(GUEST_RIP, label_ip(code.start, guest->mode));
    guest->registers.rdx = value;
    guest_expect(site, guest, &exit);
    return guest->registers.rdx;
}

static struct guest *start(enum mode mode)
{
    struct guest *guest = guest_new();

    guest_at(guest, mode, LABEL(guest_nop));
    return guest;
}

#define PAGED_RING0(...) \
    IN_LONG(__VA_ARGS__); \
    MODES_32(__VA_ARGS__)

TEST_IN_MODES(PAGED_RING0, vmx, cr, cr0_mask, "21.1.3",
              "the guest reads the host's bits of CR0 from the shadow, and cannot change them",
              NEEDS(&need_vmx))
{
    struct guest *guest = start(mode);
    u64 cr0 = vmread(GUEST_CR0);

    vmwrite(CR0_MASK, CR0_AM);
    vmwrite(CR0_SHADOW, ~cr0);
    CHECK_HEX(PASSES(guest, from_cr0, 0), cr0 ^ CR0_AM, "what the guest read");
    RUN(guest, to_cr0, cr0, CR_ACCESS, MOV_TO(0));
    PASSES(guest, to_cr0, cr0 ^ CR0_AM ^ CR0_MP);
    CHECK_HEX(vmread(GUEST_CR0), cr0 ^ CR0_MP, "the guest's CR0");
}

TEST_IN_MODES(PAGED_RING0, vmx, cr, cr4_mask, "21.1.3",
              "the guest reads the host's bits of CR4 from the shadow, and cannot change them",
              NEEDS(&need_vmx))
{
    struct guest *guest = start(mode);
    u64 cr4 = vmread(GUEST_CR4);

    vmwrite(CR4_MASK, CR4_VMXE);
    vmwrite(CR4_SHADOW, ~cr4);
    CHECK_HEX(PASSES(guest, from_cr4, 0), cr4 ^ CR4_VMXE, "what the guest read");
    RUN(guest, to_cr4, cr4, CR_ACCESS, MOV_TO(4));
    PASSES(guest, to_cr4, cr4 ^ CR4_VMXE ^ CR4_DE);
    CHECK_HEX(vmread(GUEST_CR4), cr4 ^ CR4_DE, "the guest's CR4");
}

TEST(vmx, cr, clts, "21.4", "CLTS clears TS, leaves it, or causes an exit, by mask and shadow",
     NEEDS(&need_vmx))
{
    struct guest *guest = start(MODE_LONG);

    guest_set_bits(GUEST_CR0, CR0_TS, true);
    vmwrite(CR0_MASK, CR0_TS);
    PASSES(guest, clts, 0);
    CHECK_BITS(vmread(GUEST_CR0), CR0_TS, CR0_TS, "CR0 where the host owns TS");
    vmwrite(CR0_SHADOW, CR0_TS);
    RUN(guest, clts, 0, CR_ACCESS, CLTS);
    vmwrite(CR0_MASK, 0);
    PASSES(guest, clts, 0);
    CHECK_BITS(vmread(GUEST_CR0), CR0_TS, 0, "CR0 where the guest owns TS");
}

TEST(vmx, cr, lmsw, "21.1.3", "LMSW causes an exit if it differs from the shadow, but to clear PE",
     NEEDS(&need_vmx))
{
    struct guest *guest = start(MODE_LONG);

    vmwrite(CR0_MASK, CR0_PE | CR0_EM);
    vmwrite(CR0_SHADOW, CR0_PE);
    PASSES(guest, lmsw, 0);
    RUN(guest, lmsw, 0xab00 | CR0_EM, CR_ACCESS, LMSW(0xab00 | CR0_EM));
    vmwrite(CR0_SHADOW, 0);
    RUN(guest, lmsw, CR0_PE, CR_ACCESS, LMSW(CR0_PE));
}

TEST_IN_MODES(PAGED_RING0, vmx, cr, cr3, "21.1.3",
              "loads and stores of CR3 cause exits under their controls",
              NEEDS(NEED_CONTROL(CR3_LOAD_EXITING), NEED_CONTROL(CR3_STORE_EXITING)))
{
    struct guest *guest = start(mode);
    u64 cr3 = vmread(GUEST_CR3);
    u64 targets = field_of(vmx_caps()->misc, MISC_CR3_TARGETS);

    guest_control(CTL_CR3_LOAD_EXITING, true);
    guest_control(CTL_CR3_STORE_EXITING, true);
    RUN(guest, from_cr3, 0, CR_ACCESS, MOV_FROM(3));
    RUN(guest, to_cr3, cr3, CR_ACCESS, MOV_TO(3));
    for (unsigned i = 0; i < targets && CR3_TARGET0 + i <= CR3_TARGET3; i++) {
        check_context("CR3 target %u", i);
        vmwrite(CR3_TARGET0 + i, cr3);
        RUN(guest, to_cr3, cr3, CR_ACCESS, MOV_TO(3));
        vmwrite(CR3_TARGET_COUNT, i + 1);
        PASSES(guest, to_cr3, cr3);
        vmwrite(CR3_TARGET0 + i, 0);
    }
}

TEST(vmx, cr, cr8, "21.1.3", "loads and stores of CR8 cause exits, each under its own control",
     NEEDS(NEED_CONTROL(CR8_LOAD_EXITING), NEED_CONTROL(CR8_STORE_EXITING)))
{
    struct guest *guest = start(MODE_LONG);

    guest_control(CTL_CR8_LOAD_EXITING, true);
    RUN(guest, to_cr8, 0, CR_ACCESS, MOV_TO(8));
    PASSES(guest, from_cr8, 0);
    guest_control(CTL_CR8_LOAD_EXITING, false);
    guest_control(CTL_CR8_STORE_EXITING, true);
    PASSES(guest, to_cr8, 0);
    RUN(guest, from_cr8, 0, CR_ACCESS, MOV_FROM(8));
}

TEST_IN_MODES(PAGED_RING0, vmx, exit, mov_dr, "21.1.3",
              "MOV DR causes an exit under its control, and else reaches the register",
              NEEDS(NEED_CONTROL(MOV_DR_EXITING)))
{
    struct guest *guest = start(mode);

    PASSES(guest, to_dr3, PAGE_SIZE);
    guest_control(CTL_MOV_DR_EXITING, true);
    RUN(guest, to_dr3, 0, MOV_DR, MOV_TO(3));
    RUN(guest, from_dr3, 0, MOV_DR, MOV_FROM(3));
    guest_control(CTL_MOV_DR_EXITING, false);
    CHECK_HEX(PASSES(guest, from_dr3, 0), PAGE_SIZE, "DR3");
}
