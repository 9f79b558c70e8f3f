#include "kernel/power.h"

#include "arch/io.h"
#include "arch/regs.h"
#include "arch/segments.h"
#include "kernel/console/dashboard.h"

#define PM1_SLEEP_TYPE BITS(12, 10)
#define PM1_SLEEP_ENABLE BIT(13)

#define PORT_RESET_CONTROL 0xcf9
#define RESET_SYSTEM 0x02
#define RESET_NOW 0x04
#define PORT_KEYBOARD_COMMAND 0x64
#define KEYBOARD_PULSE_RESET 0xfe

static enum run_end chosen = END_HALT;
static const struct acpi *tables;

void power_init(enum run_end end, const struct acpi *acpi)
{
    chosen = end;
    tables = acpi;
}

static void power_off(void)
{
    for (size_t i = 0; i < COUNT_OF(tables->pm1_control) && tables->has_soft_off; i++) {
        u16 port = tables->pm1_control[i];

        if (port)
            out16(port,
                  with_field(in16(port), PM1_SLEEP_TYPE, tables->soft_off[i]) | PM1_SLEEP_ENABLE);
    }
}

static void write_and_linger(u16 port, u8 value)
{
    out8(port, value);
    for (unsigned i = 0; i < 50000; i++)
        in8(PORT_POST);
}

static void reboot(void)
{
    static const struct table_register no_table;

    if (tables->reset_port)
        write_and_linger(tables->reset_port, tables->reset_value);
    out8(PORT_RESET_CONTROL, RESET_SYSTEM);
    write_and_linger(PORT_RESET_CONTROL, RESET_SYSTEM | RESET_NOW);
    write_and_linger(PORT_KEYBOARD_COMMAND, KEYBOARD_PULSE_RESET);
    __asm__ volatile("lidt %0; ud2" : : "m"(no_table));
}

void power_end(void)
{
    if (chosen == END_POWEROFF)
        power_off();
    if (chosen == END_REBOOT)
        reboot();
    dashboard_page_on();
    halt_forever();
}
