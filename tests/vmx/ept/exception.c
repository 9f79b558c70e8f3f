/* #VE: an EPT violation that the guest handles by itself. */
#include "kernel/memory.h"
#include "tests/vmx/ept/far_page.h"

#define NEEDS_VE NEEDS(&need_ept, NEED_CONTROL(EPT_VE))
#define SOME_INDEX 0x1a5

static struct ve_information *convert_violations(void)
{
    struct ve_information *information = pages_alloc(1);

    vmwrite(VE_INFORMATION, physical_of(information));
    guest_control(CTL_EPT_VE, true);
    vmwrite(EXCEPTION_BITMAP, 0);
    return information;
}

static void expect_ve(const struct far *far, struct ve_information *information, u64 access,
                      u64 rights)
{
    *information = (struct ve_information){0};
    far_aim(far, access);
    guest_set_gate(far->guest, VECTOR_VE, true);
    if (!EXPECT_HANDLER(far->guest))
        return;
    CHECK_HEX(guest_frame_word(far->guest, 0),
              access == EPT_EXECUTE ? OWN_LINEAR : label_ip(code_for(access), MODE_LONG),
              "its RIP");
    CHECK_EQ(information->reason, REASON_EPT_VIOLATION, "the reason");
    CHECK_HEX(information->busy, UINT32_MAX, "the busy word");
    CHECK_BITS(information->qualification, ~VIOLATION_LATER, violation_of(access, rights),
               "the qualification");
    CHECK_HEX(information->linear, OWN_LINEAR + offset_for(access), "the linear address");
    CHECK_HEX(information->guest_physical, far->address + offset_for(access), "the address");
}

TEST(vmx, ve, describes_the_violation, "later virtualization exceptions",
     "under its control a violation becomes #VE, with the exit's information in memory", NEEDS_VE)
{
    struct far far = far_new();
    struct ve_information *information = convert_violations();

    for (u64 access = EPT_READ; access <= EPT_EXECUTE; access <<= 1) {
        u64 rights = access == EPT_READ ? 0 : EPT_READ;

        check_context("access %lu", access);
        *far.entry[0] = with_field(*far.entry[0], EPT_ALL, rights);
        guest_control(CTL_EPT_VE, true);
        expect_ve(&far, information, access, rights);
        information->busy = 0;
        guest_control(CTL_EPT_VE, false);
        far_expect_violation(&far, access, rights);
    }
}

TEST(vmx, ve, gives_the_eptp_index, "later virtualization exceptions",
     "the information includes the VMCS's EPTP index", NEEDS_VE)
{
    struct far far = far_new();
    struct ve_information *information = convert_violations();

    *far.entry[0] &= ~EPT_ALL;
    vmwrite(EPTP_INDEX, SOME_INDEX);
    expect_ve(&far, information, EPT_READ, 0);
    CHECK_HEX(information->eptp_index, SOME_INDEX, "the EPTP index");
}

TEST(vmx, ve, waits_while_busy, "later virtualization exceptions",
     "until the guest clears the busy word, violations cause exits", NEEDS_VE)
{
    struct far far = far_new();
    struct ve_information *information = convert_violations();

    *far.entry[0] &= ~EPT_ALL;
    expect_ve(&far, information, EPT_READ, 0);
    far_expect_violation(&far, EPT_WRITE, 0);
    CHECK_BITS(information->qualification, EPT_ALL, EPT_READ, "the information after that exit");
    expect_ve(&far, information, EPT_WRITE, 0);
}

TEST(vmx, ve, suppressed_by_the_last_entry, "later virtualization exceptions",
     "bit 63 keeps the exit in the leaf or in an entry that is not present, and nowhere else",
     NEEDS_VE)
{
    struct far far = far_new();
    struct ve_information *information = convert_violations();

    *far.entry[0] = (*far.entry[0] & ~EPT_WRITE & ~EPT_EXECUTE) | EPT_SUPPRESS_VE;
    check_context("in the leaf");
    far_expect_violation(&far, EPT_WRITE, EPT_READ);
    check_context("in the directory");
    *far.entry[0] &= ~EPT_SUPPRESS_VE;
    *far.entry[1] |= EPT_SUPPRESS_VE;
    expect_ve(&far, information, EPT_WRITE, EPT_READ);
    information->busy = 0;
    check_context("in a directory entry that is not present");
    *far.entry[1] &= ~EPT_ALL;
    far_expect_violation(&far, EPT_WRITE, 0);
}

TEST(vmx, ve, obeys_the_exception_bitmap, "later virtualization exceptions",
     "bit 20 of the exception bitmap turns #VE into an exit for that exception", NEEDS_VE)
{
    struct far far = far_new();
    struct ve_information *information = convert_violations();

    *far.entry[0] &= ~EPT_ALL;
    expect_ve(&far, information, EPT_READ, 0);
    information->busy = 0;
    vmwrite(EXCEPTION_BITMAP, BIT(VECTOR_VE));
    far_aim(&far, EPT_READ);
    EXPECT_EXCEPTION(far.guest, VECTOR_VE, 0, LABEL(guest_load));
    CHECK_HEX(information->busy, UINT32_MAX, "the busy word");
}

TEST(vmx, ve, spares_misconfigurations_and_delivery, "later virtualization exceptions",
     "a misconfiguration, and a violation in the delivery of an event, still cause exits", NEEDS_VE)
{
    struct far far = far_new();
    struct ve_information *information = convert_violations();

    *far.entry[0] &= ~EPT_READ;
    far_expect_misconfiguration(&far);
    *far.entry[0] &= ~EPT_ALL;
    far_aim(&far, EPT_READ);
    guest_goto(far.guest, LABEL(guest_ud2));
    guest_set_gate(far.guest, VECTOR_UD, true);
    vmwrite(GUEST_RSP, OWN_LINEAR + PAGE_SIZE);
    EXPECT_EXIT(far.guest, .reason = REASON_EPT_VIOLATION, .at = LABEL(guest_ud2),
                .undefined = ~0UL, .vectoring = guest_exception(far.guest, VECTOR_UD));
    CHECK_HEX(information->busy, 0, "the busy word");
    expect_ve(&far, information, EPT_READ, 0);
}

TEST(vmx, ve, needs_protected_mode, "later virtualization exceptions",
     "a violation is #VE in every mode but real mode", NEEDS_VE)
{
    struct guest *guest = guest_new();
    struct ve_information *information = convert_violations();
    u64 page = (u64)snippet_scratch();

    guest->ept = ept_identity();
    ept_map(guest->ept, page, page, 0);
    ept_flush(guest->ept);
    FOR_GUEST_MODES (each) {
        information->busy = 0;
        guest_at(guest, each, LABEL(guest_load));
        guest_set_gate(guest, VECTOR_VE, true);
        if (each == MODE_REAL)
            EXPECT_EXIT(guest, .reason = REASON_EPT_VIOLATION, .undefined = ~0UL);
        else
            EXPECT_HANDLER(guest);
    }
}
