/* The 16550 console. Every wait is bounded, so a missing or stuck port never stalls the run. */
#pragma once

#include "arch/types.h"

#define UART_FASTEST_BAUD 115200

/* With port 0, output is dropped. */
void uart_init(u16 port, u32 baud);
void uart_put(char c);

/* Returns once the last byte has left the port. */
void uart_drain(void);
