/* A guest's MSRs: the bitmaps, the three lists, and the TSC offset. */
#include "arch/msr.h"
#include "arch/paging.h"
#include "kernel/memory.h"
#include "tests/vmx/guest/guest.h"

#define HIGH_MSRS 0xc0000000U
#define MSRS_IN_A_BITMAP 0x2000U

static u8 *use_bitmaps(void)
{
    u8 *bitmaps = pages_alloc(1);

    vmwrite(MSR_BITMAP, physical_of(bitmaps));
    guest_control(CTL_MSR_BITMAPS, true);
    return bitmaps;
}

static void flip(u8 *bitmaps, u32 msr, bool write)
{
    u32 bit = (2 * write + (msr >= HIGH_MSRS)) * MSRS_IN_A_BITMAP + msr % MSRS_IN_A_BITMAP;

    bitmaps[bit / 8] ^= BIT(bit % 8);
}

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
    u8 *bitmaps = use_bitmaps();

    for (unsigned write = 0; write <= 1; write++) {
        memset(bitmaps, 0, PAGE_SIZE);
        for (size_t i = 0; i < COUNT_OF(outside); i++)
            access(guest, outside[i], write, true);
        for (size_t i = 0; i < COUNT_OF(edges); i++) {
            flip(bitmaps, edges[i], write);
            access(guest, edges[i], write, true);
            flip(bitmaps, edges[i], write);
        }
        memset(bitmaps, UINT8_MAX, PAGE_SIZE);
        for (size_t i = 0; i < COUNT_OF(harmless); i++) {
            access(guest, harmless[i], write, true);
            flip(bitmaps, harmless[i], write);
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
    use_bitmaps();
    access(guest, IA32_KERNEL_GS_BASE, false, false);
    CHECK_HEX(guest->registers.rax, guest_value, "what the guest read");
    CHECK_HEX(stored[0].value, guest_value, "the stored value");
    CHECK_HEX(stored[1].value, 0, "the entry beyond the count");
    CHECK_HEX(rdmsr(IA32_KERNEL_GS_BASE), host_value, "the host's value");
}

TEST(vmx, tsc, offset, "21.4", "RDTSC adds the offset if, and only if, the control is set",
     NEEDS(NEED_CONTROL(TSC_OFFSETTING)))
{
    const u64 offset = BIT(56) + BIT(31);
    struct guest *guest = guest_new();

    vmwrite(TSC_OFFSET, offset);
    for (unsigned on = 0; on <= 1; on++) {
        u64 before = read_tsc();

        guest_control(CTL_TSC_OFFSETTING, on);
        guest_at(guest, MODE_LONG, LABEL(guest_rdtsc));
        EXPECT_END(guest, LABEL(guest_rdtsc_after));
        CHECK_RANGE((guest->registers.rdx << 32 | guest->registers.rax) - on * offset, before,
                    read_tsc(), "the guest's TSC less the offset, with the control %u", on);
    }
}
