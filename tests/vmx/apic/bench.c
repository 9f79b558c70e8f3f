#include "tests/vmx/apic/bench.h"

#include "kernel/memory.h"

static const char *lacking_with_shadow(u64 control)
{
    const char *lacking = vmx_control_lacking(CTL_TPR_SHADOW);

    return lacking ? lacking : vmx_control_lacking(control);
}

const struct need need_apic_page = {
    .explain = lacking_with_shadow, .argument = CTL_APIC_ACCESSES, .first = &need_vmx};
const struct need need_apic_msrs = {.explain = lacking_with_shadow,
                                    .argument = CTL_X2APIC_MODE,
                                    .first = NEED_CONTROL(MSR_BITMAPS)};
const struct need need_delivery = {.explain = lacking_with_shadow,
                                   .argument = CTL_INTERRUPT_DELIVERY,
                                   .first = NEED_CONTROL(EXTERNAL_INTERRUPT_EXITING)};

struct apic_bench apic_bench_new(unsigned features)
{
    struct apic_bench it = {.guest = guest_new(), .features = features};

    it.apic = pages_alloc(1);
    it.access_page = marked_page(1);
    it.own = own_tables_new(it.access_page);
    vmwrite(VIRTUAL_APIC_ADDRESS, physical_of(it.apic));
    guest_control(CTL_TPR_SHADOW, true);
    if (features & WITH_PAGE)
        vmwrite(APIC_ACCESS_ADDRESS, physical_of(it.access_page));
    if (features & WITH_MSRS)
        it.msr_bitmaps = guest_use_msr_bitmaps();
    guest_control(CTL_APIC_ACCESSES, features & WITH_PAGE);
    guest_control(CTL_X2APIC_MODE, features & WITH_MSRS);
    guest_control(CTL_APIC_REGISTERS, features & WITH_REGISTERS);
    guest_control(CTL_EXTERNAL_INTERRUPT_EXITING, features & WITH_DELIVERY);
    guest_control(CTL_INTERRUPT_DELIVERY, features & WITH_DELIVERY);
    apic_aim(&it, LABEL(guest_nop), 0);
    return it;
}

void apic_aim(const struct apic_bench *it, const struct label *start, u64 offset)
{
    own_tables_enter(&it->own, it->guest, MODE_LONG, start, offset);
}

static struct step aim_at(const struct apic_bench *it, struct step code, unsigned reg, u64 value)
{
    guest_goto(it->guest, code.start);
    guest_set_msr_operands(it->guest, X2APIC_MSR(reg), value);
    it->guest->registers.rbx = OWN_LINEAR + APIC_OFFSET(reg);
    return code;
}

struct step apic_aim_read(const struct apic_bench *it, unsigned reg)
{
    return aim_at(it, it->features & WITH_MSRS ? STEP(guest_rdmsr) : STEP(guest_load_dword), reg,
                  0);
}

struct step apic_aim_write(const struct apic_bench *it, unsigned reg, u64 value)
{
    return aim_at(it, it->features & WITH_MSRS ? STEP(guest_wrmsr) : STEP(guest_store_dword), reg,
                  value);
}

void apic_request(const struct apic_bench *it, unsigned vector)
{
    u64 status = vmread(GUEST_INTERRUPT_STATUS);

    virtual_apic_set(it->apic, APIC_IRR, vector);
    vmwrite(GUEST_INTERRUPT_STATUS,
            with_field(status, STATUS_REQUESTED, MAX(vector, field_of(status, STATUS_REQUESTED))));
}

void apic_clear(const struct apic_bench *it, u32 priority)
{
    memset((void *)it->apic, 0, APIC_OFFSET(APIC_REGISTER_COUNT));
    it->apic->reg[APIC_TPR].value = priority;
    if (it->features & WITH_DELIVERY)
        vmwrite(GUEST_INTERRUPT_STATUS, 0);
}

bool apic_expect_vector(struct check_site site, const struct apic_bench *it, unsigned vector,
                        const struct label *at)
{
    struct exit exit = {.reason = REASON_CPUID, .at = LABEL(guest_handler), .in_handler = true};
    u64 rsp = vmread(GUEST_RSP);
    bool held;

    guest_set_gate(it->guest, vector, true);
    if (!guest_expect(site, it->guest, &exit))
        return false;
    held = !at || check_bits(site, guest_frame_word(it->guest, 0), ~0UL, label_ip(at, MODE_LONG),
                             "the pushed RIP");
    held &= check_equal(site, virtual_apic_has(it->apic, APIC_IRR, vector), false, "it is in VIRR");
    held &= check_equal(site, virtual_apic_has(it->apic, APIC_ISR, vector), true, "it is in VISR");
    held &= check_bits(site, field_of(vmread(GUEST_INTERRUPT_STATUS), STATUS_IN_SERVICE), ~0UL,
                       vector, "SVI");
    held &= check_bits(site, it->apic->reg[APIC_PPR].value, ~0UL, vector & PRIORITY_CLASS, "VPPR");
    /* As if the handler had set IF again. */
    vmwrite(GUEST_RSP, rsp);
    guest_set_bits(GUEST_RFLAGS, RFLAGS_IF, true);
    return held;
}
