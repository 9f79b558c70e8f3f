#include "kernel/uart.h"

#include "arch/io.h"

enum uart_register {
    UART_DATA = 0, /* with LINE_DIVISOR_LATCH, this and the next hold the divisor */
    UART_INTERRUPTS = 1,
    UART_FIFO = 2,
    UART_LINE_CONTROL = 3,
    UART_MODEM_CONTROL = 4,
    UART_LINE_STATUS = 5,
};

#define FIFO_ENABLE_AND_CLEAR 0x07
#define FIFO_WORKS 0xc0
#define FIFO_SIZE 16
#define LINE_8N1 0x03
#define LINE_DIVISOR_LATCH 0x80
#define MODEM_DTR_RTS 0x03
#define STATUS_ROOM 0x20
#define STATUS_IDLE 0x40

/* A poll takes about 1 us on a PC. This outlasts a full FIFO at 300 baud. */
#define POLLS 1000000

static u16 base;
static unsigned burst;
static unsigned room;
static bool stuck;

/* After one wait in vain, it only glances at the port until that is ready again. */
static void wait_for(u8 status)
{
    for (unsigned polls = stuck ? 1 : POLLS; polls; polls--) {
        if (in8(base + UART_LINE_STATUS) & status) {
            stuck = false;
            return;
        }
    }
    stuck = true;
}

void uart_drain(void)
{
    if (base)
        wait_for(STATUS_IDLE);
}

void uart_init(u16 port, u32 baud)
{
    u32 divisor = UART_FASTEST_BAUD / baud;

    base = port;
    if (!base)
        return;
    uart_drain();
    out8(base + UART_LINE_CONTROL, LINE_DIVISOR_LATCH);
    out8(base + UART_DATA, (u8)divisor);
    out8(base + UART_INTERRUPTS, divisor >> 8);
    out8(base + UART_LINE_CONTROL, LINE_8N1);
    out8(base + UART_INTERRUPTS, 0);
    out8(base + UART_MODEM_CONTROL, MODEM_DTR_RTS);
    out8(base + UART_FIFO, FIFO_ENABLE_AND_CLEAR);
    burst = (in8(base + UART_FIFO) & FIFO_WORKS) == FIFO_WORKS ? FIFO_SIZE : 1;
}

void uart_put(char c)
{
    if (!base)
        return;
    if (!room) {
        wait_for(STATUS_ROOM);
        room = burst;
    }
    room--;
    out8(base + UART_DATA, c);
}
