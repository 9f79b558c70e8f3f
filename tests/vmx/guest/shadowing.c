/* VMCS shadowing: a guest's VMREAD and VMWRITE reach the VMCS behind the link pointer. */
#include "arch/paging.h"
#include "kernel/memory.h"
#include "tests/vmx/guest/guest.h"

#define DISPLACEMENT 8 /* of the snippets' operand */

static void access(struct guest *guest, bool write, enum vmcs_field field, bool exits)
{
    const struct label *start = write ? LABEL(guest_vmwrite) : LABEL(guest_vmread);
    const struct label *after = write ? LABEL(guest_vmwrite_after) : LABEL(guest_vmread_after);

    check_context("%s of %s", write ? "VMWRITE" : "VMREAD", vmcs_fields[field].name);
    guest_at(guest, MODE_LONG, start);
    guest->registers.rax = vmcs_fields[field].encoding;
    if (exits)
        EXPECT_EXIT(guest, .reason = write ? REASON_VMWRITE : REASON_VMREAD, .at = start,
                    .next = after, .qualification = DISPLACEMENT);
    else if (EXPECT_END(guest, after))
        CHECK_BITS(vmread(GUEST_RFLAGS), RFLAGS_STATUS, 0, "the status flags");
}

static void intercept(u8 *bitmap, enum vmcs_field field)
{
    u32 bit = vmcs_fields[field].encoding;

    bitmap[bit / 8] |= BIT(bit % 8);
}

TEST(vmx, shadow, reads_and_writes, "later VMCS shadowing",
     "VMREAD and VMWRITE use the shadow VMCS, unless their own bitmap has the field's bit",
     NEEDS(NEED_CONTROL(VMCS_SHADOWING)))
{
    const u64 value = 0x1122334455667788;
    struct guest *guest = guest_new();
    u64 *operand = (u64 *)(snippet_scratch() + DISPLACEMENT);
    u8 *reads = pages_alloc(1);
    u8 *writes = pages_alloc(1);
    u64 shadow = vmx_new_region();

    *vmx_region_header(shadow) |= REGION_SHADOW;
    REQUIRE(CHECK_VMX(vmclear(shadow), VMX_OK, "VMCLEAR of the shadow"));
    vmwrite(LINK_POINTER, shadow);
    vmwrite(VMREAD_BITMAP, physical_of(reads));
    vmwrite(VMWRITE_BITMAP, physical_of(writes));
    guest_control(CTL_VMCS_SHADOWING, true);

    *operand = value;
    access(guest, true, CR4_SHADOW, false);
    CHECK_HEX(vmread(CR4_SHADOW), 0, "the field in the guest's own VMCS");
    intercept(writes, CR4_SHADOW);
    access(guest, true, CR4_SHADOW, true);
    *operand = 0;
    access(guest, false, CR4_SHADOW, false);
    CHECK_HEX(*operand, value, "what the guest read");
    intercept(reads, CR4_SHADOW);
    access(guest, false, CR4_SHADOW, true);
    access(guest, false, CR0_SHADOW, false);

    REQUIRE(CHECK_VMX(vmptrld(shadow), VMX_OK, "VMPTRLD of the shadow"));
    CHECK_HEX(vmread(CR4_SHADOW), value, "the field in the shadow VMCS");
}
