#include "tests/vmx/guest/guest.h"

#include "arch/lowmem.h"
#include "arch/paging.h"
#include "kernel/memory.h"
#include "vmx/ept.h"

#define LIMIT_16 0xffff

struct guest *guest_new(void)
{
    struct guest *guest = pages_alloc(1);
    struct vmcs vmcs;

    guest->idt = pages_alloc(1);
    vmx_start();
    vmx_new_vmcs();
    vmcs_init(&vmcs);
    vmcs_write(&vmcs, NULL);
    return guest;
}

bool guest_turn(enum mode mode)
{
    check_context("%s", mode_info[mode].name);
    if (mode == MODE_REAL)
        return vmx_offers(vmx_caps(), CTL_UNRESTRICTED_GUEST);
    return mode != MODE_UNPAGED;
}

void guest_set_bits(enum vmcs_field field, u64 bits, bool on)
{
    u64 old = vmread(field);

    vmwrite(field, on ? old | bits : old & ~bits);
}

void guest_control(enum control control, bool on)
{
    if (!on && !vmx_offers(vmx_caps(), control))
        return;
    if (on && CONTROL_WORD(control) == WORD_SECONDARY)
        guest_set_bits(PRIMARY_CONTROLS, CONTROL_BIT(CTL_ACTIVATE_SECONDARY), true);
    guest_set_bits(WORD_FIELD(CONTROL_WORD(control)), CONTROL_BIT(control), on);
}

static void set_segment(enum segment segment, u64 selector, u64 base, u64 limit, u64 access)
{
    vmwrite(GUEST_ES_SELECTOR + segment, selector);
    vmwrite(GUEST_ES_BASE + segment, base);
    vmwrite(GUEST_ES_LIMIT + segment, limit);
    vmwrite(GUEST_ES_ACCESS + segment, access);
}

static void set_segments(enum mode mode, const struct trap_frame *frame)
{
    const struct mode_info *info = &mode_info[mode];
    u64 code = info->code_bits == 64 ? SEG_CODE64 : SEG_CODE32;
    u64 data = SEG_DATA32;
    u64 limit = FLAT_LIMIT;

    if (info->code_bits == 16) {
        code = mode == MODE_V86 ? SEG_V86 : SEG_CODE16;
        data = SEG_DATA16;
        limit = LIMIT_16;
    }
    for (enum segment segment = SEG_ES; segment <= SEG_GS; segment++)
        set_segment(segment, segment == SEG_CS ? frame->cs : frame->ss, mode_segment_base(mode),
                    limit, with_field(segment == SEG_CS ? code : data, SEG_DPL, info->ring));
    if (info->handler_bits == 64)
        set_segment(SEG_TR, SEL_TSS64, segments_tss64_base(), sizeof(struct tss32) - 1,
                    SEG_PRESENT | SEG_TYPE_BUSY_TSS);
    else
        set_segment(SEG_TR, SEL_TSS32, (u64)&low->tss, sizeof(struct tss32) - 1,
                    SEG_PRESENT | SEG_TYPE_BUSY_TSS);
}

/* Real mode needs EPT, and touches only low memory and its interrupt table. */
static u64 *real_mode_ept(struct guest *guest)
{
    if (!guest->real_mode_ept) {
        u64 *root = guest->real_mode_ept = ept_new();

        for (u64 page = (u64)low; page < (u64)low + LOW_SIZE; page += PAGE_SIZE)
            ept_map(root, page, page, EPT_ALL);
        ept_map(root, physical_of(guest->idt), physical_of(guest->idt), EPT_ALL);
        ept_flush(root);
    }
    return guest->real_mode_ept;
}

static void set_translation(struct guest *guest, enum mode mode)
{
    bool real = mode == MODE_REAL;
    bool ia32e = mode_info[mode].handler_bits == 64;
    u64 *ept = real && !guest->ept ? real_mode_ept(guest) : guest->ept;

    guest_control(CTL_IA32E_GUEST, ia32e);
    guest_control(CTL_UNRESTRICTED_GUEST, real);
    guest_control(CTL_EPT, ept);
    if (ept)
        vmwrite(EPT_POINTER, ept_pointer(ept));
    vmwrite(GUEST_CR0, read_cr0() & ~(real ? CR0_PE | CR0_PG : 0));
    vmwrite(GUEST_CR3, ia32e ? read_cr3() : (u64)low->pdpt);
    vmwrite(GUEST_GDTR_BASE, read_gdtr().base);
    vmwrite(GUEST_GDTR_LIMIT, read_gdtr().limit);
    vmwrite(GUEST_IDTR_BASE, real ? physical_of(guest->idt) : (u64)guest->idt);
    vmwrite(GUEST_IDTR_LIMIT, PAGE_SIZE - 1);
}

void guest_at(struct guest *guest, enum mode mode, const struct label *start)
{
    struct trap_frame frame = snippet_frame(mode, start);

    guest->mode = mode;
    guest->registers = (struct guest_registers){.rbx = snippet_offset(mode, snippet_scratch())};
    set_segments(mode, &frame);
    set_translation(guest, mode);
    vmwrite(GUEST_RIP, frame.rip);
    vmwrite(GUEST_RSP, frame.rsp);
    vmwrite(GUEST_RFLAGS, frame.rflags);
    vmwrite(GUEST_INTERRUPTIBILITY, 0);
    vmwrite(GUEST_ACTIVITY, ACTIVITY_ACTIVE);
    vmwrite(GUEST_PENDING_DEBUG, 0);
}

static enum mode handler_mode(enum mode mode)
{
    if (mode == MODE_REAL)
        return mode;
    return mode_info[mode].handler_bits == 64 ? MODE_LONG : MODE_PROT32;
}

void guest_set_gate(struct guest *guest, unsigned vector, bool present)
{
    enum mode mode = handler_mode(guest->mode);
    u64 ip = label_ip(LABEL(guest_handler), mode);
    u64 rights = SEG_TYPE_INTERRUPT_GATE | SEG_DPL | (present ? SEG_PRESENT : 0);

    memset(guest->idt, 0, PAGE_SIZE);
    if (mode == MODE_LONG)
        guest->idt[2UL * vector] = gate_descriptor(SEL_CODE64, ip, rights);
    else if (mode == MODE_PROT32)
        guest->idt[vector] = gate_descriptor(SEL_CODE32, ip, rights);
    else
        ((u32 *)guest->idt)[vector] = (u64)low >> 4 << 16 | ip;
}

u64 guest_frame_word(const struct guest *guest, unsigned index)
{
    u64 size = mode_info[guest->mode].handler_bits / 8;
    u64 top = mode_segment_base(handler_mode(guest->mode)) + vmread(GUEST_RSP);
    u64 word = 0;

    memcpy(&word, (const void *)(top + index * size), size);
    return word;
}

u64 guest_exception(const struct guest *guest, unsigned vector)
{
    bool has_code = exception_has_code(vector) && guest->mode != MODE_REAL;

    return EVENT(EVENT_EXCEPTION, vector) | (has_code ? EVENT_HAS_CODE : 0);
}

/* `field` is followed by its error code. Bit 12 is undefined under most controls. */
static bool check_event(struct check_site site, enum vmcs_field field, u64 event, u64 code)
{
    u64 defined = event ? ~EVENT_NMI_UNBLOCKED : EVENT_VALID;

    return check_bits(site, vmread(field), defined, event, "%s", vmcs_fields[field].name) &&
           (!(event & EVENT_HAS_CODE) ||
            check_bits(site, vmread(field + 1), ~0UL, code, "%s", vmcs_fields[field + 1].name));
}

static bool check_place(struct check_site site, enum mode mode, const struct label *expected)
{
    u64 rip = vmread(GUEST_RIP);

    if (rip == label_ip(expected, mode))
        return check_passed();
    return check_failed(site, "the guest's RIP", expected->name, snippet_place(mode, rip).chars);
}

bool guest_expect(struct check_site site, struct guest *guest, const struct exit *expected)
{
    enum mode mode = expected->in_handler ? handler_mode(guest->mode) : guest->mode;
    bool held;

    REQUIRE(check_vmx(site, vmx_enter(&guest->registers, guest->launched), VMX_EXITED, "entry"));
    guest->launched = true;
    if (!check_reason(site, expected->reason))
        return false;
    held = !expected->at || check_place(site, mode, expected->at);
    held &= check_event(site, EXIT_EVENT, expected->event, expected->error_code);
    held &= check_event(site, VECTORING_EVENT, expected->vectoring, expected->vectoring_code);
    held &= check_bits(site, vmread(EXIT_QUALIFICATION), ~expected->undefined,
                       expected->qualification, "the qualification");
    held &= check_bits(site, vmread(ENTRY_EVENT), EVENT_VALID, 0, "entry_event");
    if (expected->next)
        held &= check_equal(site, vmread(EXIT_LENGTH),
                            label_ip(expected->next, mode) - label_ip(expected->at, mode),
                            "the instruction length");
    return held;
}
