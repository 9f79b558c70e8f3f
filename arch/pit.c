#include "arch/pit.h"

#include "arch/io.h"

#define PORT_CHANNEL0 0x40
#define PORT_COMMAND 0x43

#define COMMAND_LATCH_COUNT 0x00
#define COMMAND_ONE_SHOT 0x30
#define COMMAND_LATCH_STATUS 0xe2
#define STATUS_OUTPUT BIT(7)

void pit_stop(void)
{
    /* The output goes low, and nothing counts until a count is written. */
    out8(PORT_COMMAND, COMMAND_ONE_SHOT);
}

void pit_start(u16 ticks)
{
    out8(PORT_COMMAND, COMMAND_ONE_SHOT);
    out8(PORT_CHANNEL0, (u8)ticks);
    out8(PORT_CHANNEL0, ticks >> 8);
}

bool pit_expired(void)
{
    out8(PORT_COMMAND, COMMAND_LATCH_STATUS);
    return in8(PORT_CHANNEL0) & STATUS_OUTPUT;
}

u16 pit_count(void)
{
    u8 low_byte;

    out8(PORT_COMMAND, COMMAND_LATCH_COUNT);
    low_byte = in8(PORT_CHANNEL0);
    return in8(PORT_CHANNEL0) << 8 | low_byte;
}
