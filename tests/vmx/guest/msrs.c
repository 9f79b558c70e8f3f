/* A guest's MSRs: the bitmaps and the three lists. */
#include "arch/msr.h"
#include "arch/paging.h"
#include "kernel/memory.h"
#include "tests/vmx/guest/guest.h"

static void access(struct guest *guest, u32 msr, bool write, bool exits)
{
    const struct label *start = write ? LABEL(guest_wrmsr) : LABEL(guest_rdmsr);
    const struct label *after = write ? LABEL(guest_wrmsr_after) : LABEL(guest_rdmsr_after);

    check_context("%s of %#x", write ? "WRMSR" : "RDMSR", msr);
    guest_at(guest, MODE_LONG, start);
    guest->registers.rcx = msr;
    if (exits)
        EXPECT_EXIT(guest, .reason = write ? REASON_WRMSR : REASON_RDMSR, .at = start,
                    .next = after);
    else
        EXPECT_END(guest, after);
}

TEST(vmx, msr, bitmap_edges, "21.1.3",
     "an access causes an exit if its own bit is set, or if it lies outside the bitmaps",
     NEEDS(NEED_CONTROL(MSR_BITMAPS)))
{
    static const u32 edges[] = {0, MSRS_IN_A_BITMAP - 1, HIGH_MSRS,
                                HIGH_MSRS + MSRS_IN_A_BITMAP - 1};
    static const u32 outside[] = {MSRS_IN_A_BITMAP, HIGH_MSRS - 1, HIGH_MSRS + MSRS_IN_A_BITMAP};
    static const u32 harmless[] = {IA32_SYSENTER_CS, IA32_KERNEL_GS_BASE};
    struct guest *guest = guest_new();
    u8 *bitmaps = guest_use_msr_bitmaps();

    for (unsigned write = 0; write <= 1; write++) {
        memset(bitmaps, 0, PAGE_SIZE);
        for (size_t i = 0; i < COUNT_OF(outside); i++)
            access(guest, outside[i], write, true);
        for (size_t i = 0; i < COUNT_OF(edges); i++) {
            guest_flip_msr_bit(bitmaps, edges[i], write);
            access(guest, edges[i], write, true);
            guest_flip_msr_bit(bitmaps, edges[i], write);
        }
        memset(bitmaps, UINT8_MAX, PAGE_SIZE);
        for (size_t i = 0; i < COUNT_OF(harmless); i++) {
            access(guest, harmless[i], write, true);
            guest_flip_msr_bit(bitmaps, harmless[i], write);
            access(guest, harmless[i], write, false);
        }
    }
}

static struct msr_entry *use_list(enum vmcs_field address, enum vmcs_field count, u64 value)
{
    struct msr_entry *list = pages_alloc(1);

    list[0] = (struct msr_entry){IA32_KERNEL_GS_BASE, value};
    list[1] = (struct msr_entry){IA32_KERNEL_GS_BASE, 0}; /* beyond the count */
    vmwrite(address, physical_of(list));
    vmwrite(count, 1);
    return list;
}

TEST(vmx, msr, lists, "23.4",
     "an entry loads its list; an exit stores the guest's value, then loads the host's",
     NEEDS(NEED_CONTROL(MSR_BITMAPS)))
{
    const u64 guest_value = 0x1111000;
    const u64 host_value = 0x2222000;
    struct guest *guest = guest_new();
    struct msr_entry *stored = use_list(EXIT_STORE_ADDRESS, EXIT_STORE_COUNT, 0);

    use_list(ENTRY_LOAD_ADDRESS, ENTRY_LOAD_COUNT, guest_value);
    use_list(EXIT_LOAD_ADDRESS, EXIT_LOAD_COUNT, host_value);
    guest_use_msr_bitmaps();
    access(guest, IA32_KERNEL_GS_BASE, false, false);
    CHECK_HEX(guest->registers.rax, guest_value, "what the guest read");
    CHECK_HEX(stored[0].value, guest_value, "the stored value");
    CHECK_HEX(stored[1].value, 0, "the entry beyond the count");
    CHECK_HEX(rdmsr(IA32_KERNEL_GS_BASE), host_value, "the host's value");
}

/* Entry n holds the value n, so that the one which counts shows. */
static struct msr_entry *use_long_list(enum vmcs_field address, enum vmcs_field count, u32 msr,
                                       u64 length)
{
    struct msr_entry *list = pages_alloc(length * sizeof(*list) / PAGE_SIZE);

    for (u64 i = 0; i < length; i++)
        list[i] = (struct msr_entry){msr, i};
    vmwrite(address, physical_of(list));
    vmwrite(count, length);
    return list;
}

TEST(vmx, msr, longest_lists, "G.6",
     "lists of the recommended length are worked through, in order, to their ends",
     NEEDS(NEED_CONTROL(MSR_BITMAPS)))
{
    u64 length = 512 * (field_of(vmx_caps()->misc, MISC_LIST_LENGTH) + 1);
    struct guest *guest = guest_new();
    struct msr_entry *stored =
        use_long_list(EXIT_STORE_ADDRESS, EXIT_STORE_COUNT, IA32_KERNEL_GS_BASE, length);

    use_long_list(ENTRY_LOAD_ADDRESS, ENTRY_LOAD_COUNT, IA32_KERNEL_GS_BASE, length)[length - 1]
        .value = 2 * length;
    use_long_list(EXIT_LOAD_ADDRESS, EXIT_LOAD_COUNT, IA32_KERNEL_GS_BASE, length);
    guest_use_msr_bitmaps();
    access(guest, IA32_KERNEL_GS_BASE, false, false);
    CHECK_EQ(guest_edx_eax(guest), 2 * length, "what the guest read");
    CHECK_EQ(rdmsr(IA32_KERNEL_GS_BASE), length - 1, "the host's value");
    for (u64 i = 0; i < length; i++)
        CHECK_EQ(stored[i].value, 2 * length, "stored entry %lu", i);
}

TEST(vmx, msr, lists_override_fields, "22.3.2.1",
     "an MSR that is both in a field and in a load list gets the list's value",
     NEEDS(NEED_CONTROL(MSR_BITMAPS)))
{
    struct guest *guest = guest_new();

    use_list(ENTRY_LOAD_ADDRESS, ENTRY_LOAD_COUNT, 0x1000)->index = IA32_SYSENTER_ESP;
    use_list(EXIT_LOAD_ADDRESS, EXIT_LOAD_COUNT, 0x2000)->index = IA32_SYSENTER_ESP;
    vmwrite(GUEST_SYSENTER_ESP, 0x3000);
    vmwrite(HOST_SYSENTER_ESP, 0x4000);
    guest_use_msr_bitmaps();
    access(guest, IA32_SYSENTER_ESP, false, false);
    CHECK_HEX(guest_edx_eax(guest), 0x1000, "what the guest read");
    CHECK_HEX(rdmsr(IA32_SYSENTER_ESP), 0x2000, "the host's value");
}

TEST(vmx, msr, exit_outranks_bad_values, "21.1.1",
     "the exit for WRMSR comes before #GP for its value", NEEDS(NEED_CONTROL(MSR_BITMAPS)))
{
    struct guest *guest = guest_start(MODE_LONG, LABEL(guest_wrmsr));
    u8 *bitmaps = guest_use_msr_bitmaps();

    guest_set_msr_operands(guest, IA32_KERNEL_GS_BASE, NON_CANONICAL);
    EXPECT_FAULTS(guest, STEP(guest_wrmsr), VECTOR_GP, 0);
    guest_flip_msr_bit(bitmaps, IA32_KERNEL_GS_BASE, true);
    EXPECT_STOPPED(guest, STEP(guest_wrmsr), WRMSR, 0);
}
