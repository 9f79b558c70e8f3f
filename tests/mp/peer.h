/* The second processor as a target of interrupts. It has IF clear, and runs what it is handed. */
#pragma once

#include "arch/apic.h"
#include "kernel/clock.h"
#include "kernel/needs.h"
#include "kernel/second_cpu.h"

/* Until the test ends. */
void peer_start(void);

/* The function must check nothing and log nothing. If the peer does not answer, the test ends. */
u64 peer_call(u64 (*function)(u64), u64 argument);

/* The two halves of that. */
void peer_ask(u64 (*function)(u64), u64 argument);
u64 peer_await(void);

/* A virtual processor may have to wait this long for a real one. */
#define PATIENCE_US 1000000

/* Long enough for a message that should not have been sent to arrive. */
#define MOMENT_US 2000
