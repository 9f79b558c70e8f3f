#include "arch/apic.h"

#include "arch/cpu.h"
#include "arch/msr.h"
#include "arch/paging.h"
#include "arch/regs.h"
#include "arch/trap.h"

#define BASE_X2APIC BIT(10)
#define BASE_ENABLE BIT(11)

/* A register's offset in the xAPIC page is 16 times its number. */
enum apic_register {
    APIC_ID = 0x02,
    APIC_VERSION = 0x03,
    APIC_TPR = 0x08,
    APIC_EOI = 0x0b,
    APIC_SPURIOUS = 0x0f,
    APIC_ISR = 0x10,
    APIC_IRR = 0x20,
    APIC_ICR = 0x30,
    APIC_ICR_HIGH = 0x31,
    APIC_LVT_TIMER = 0x32,
    APIC_LVT_PERFORMANCE = 0x34,
    APIC_LVT_LINT0 = 0x35,
    APIC_LVT_LINT1 = 0x36,
    APIC_LVT_ERROR = 0x37,
    APIC_TIMER_INITIAL = 0x38,
    APIC_TIMER_CURRENT = 0x39,
    APIC_TIMER_DIVIDE = 0x3e,
};

#define VERSION_LAST_LVT BITS(23, 16)
#define SPURIOUS_ENABLE BIT(8)
#define DELIVER_NMI (4U << 8)
#define DELIVER_INIT (5U << 8)
#define ICR_ASSERT BIT(14)
#define LVT_MASKED BIT(16)
#define LVT_PERIODIC BIT(17)
#define DIVIDE_BY_1 0xb
#define POLLS 100000

static volatile u32 *xapic; /* NULL in x2APIC mode */

static u32 apic_read(unsigned reg)
{
    return xapic ? xapic[4UL * reg] : (u32)rdmsr(IA32_X2APIC_FIRST + reg);
}

static void apic_write(unsigned reg, u32 value)
{
    if (xapic)
        xapic[4UL * reg] = value;
    else
        wrmsr(IA32_X2APIC_FIRST + reg, value);
}

bool apic_is_x2apic(void)
{
    return !xapic;
}

u32 apic_id(void)
{
    return xapic ? apic_read(APIC_ID) >> 24 : apic_read(APIC_ID);
}

void apic_eoi(void)
{
    apic_write(APIC_EOI, 0);
}

static void send_to_self(u32 command)
{
    if (xapic) {
        apic_write(APIC_ICR_HIGH, apic_id() << 24);
        apic_write(APIC_ICR, command | ICR_ASSERT);
    } else {
        wrmsr(IA32_X2APIC_FIRST + APIC_ICR, (u64)apic_id() << 32 | command | ICR_ASSERT);
    }
}

void apic_raise(unsigned vector)
{
    send_to_self(vector);
    for (unsigned i = 0; i < POLLS && !(apic_read(APIC_IRR + vector / 32) & BIT(vector % 32)); i++)
        cpu_pause();
}

void apic_raise_nmi(void)
{
    send_to_self(DELIVER_NMI);
}

void apic_raise_init(void)
{
    send_to_self(DELIVER_INIT);
}

void apic_timer_start(unsigned vector, u32 ticks, bool periodic)
{
    apic_write(APIC_TIMER_DIVIDE, DIVIDE_BY_1);
    apic_write(APIC_LVT_TIMER, vector | (periodic ? LVT_PERIODIC : 0));
    apic_write(APIC_TIMER_INITIAL, ticks);
}

u32 apic_timer_remaining(void)
{
    return apic_read(APIC_TIMER_CURRENT);
}

void apic_timer_stop(void)
{
    apic_write(APIC_LVT_TIMER, LVT_MASKED);
    apic_write(APIC_TIMER_INITIAL, 0);
}

static bool any_vector_in(unsigned first_register)
{
    for (unsigned i = 0; i < VECTOR_COUNT / 32; i++)
        if (apic_read(first_register + i))
            return true;
    return false;
}

static enum trap_action discard(struct trap_frame *frame, void *context)
{
    (void)context;
    if (frame->vector < VECTOR_FIRST_INTERRUPT)
        return frame->vector == VECTOR_NMI ? TRAP_RESUME : TRAP_UNEXPECTED;
    apic_eoi();
    return TRAP_RESUME;
}

void apic_reset(void)
{
    unsigned last_lvt = field_of(apic_read(APIC_VERSION), VERSION_LAST_LVT);
    struct trap_handler previous = trap_set_handler((struct trap_handler){discard, NULL});

    apic_write(APIC_SPURIOUS, SPURIOUS_ENABLE | VECTOR_SPURIOUS);
    apic_timer_stop();
    apic_write(APIC_LVT_LINT0, LVT_MASKED);
    apic_write(APIC_LVT_LINT1, LVT_MASKED);
    apic_write(APIC_LVT_ERROR, LVT_MASKED);
    if (last_lvt >= 4)
        apic_write(APIC_LVT_PERFORMANCE, LVT_MASKED);
    apic_write(APIC_TPR, 0);

    for (unsigned i = 0; i < VECTOR_COUNT && any_vector_in(APIC_ISR); i++)
        apic_eoi();
    for (unsigned i = 0; i < VECTOR_COUNT && any_vector_in(APIC_IRR); i++)
        interrupts_window();
    trap_set_handler(previous);
}

bool apic_init(void)
{
    u64 base;

    if (!cpu_has(CPU_APIC) || try_rdmsr(IA32_APIC_BASE, &base) || !(base & BASE_ENABLE))
        return false;
    if (!(base & BASE_X2APIC))
        xapic = paging_map_device(base & PTE_ADDRESS, PAGE_SIZE);
    return true;
}
