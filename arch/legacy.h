/*
 * The modes outside IA-32e mode, for mode.c. Every trap there switches back to 64-bit mode, so that
 * the same C handlers and the same watchdog serve all modes.
 */
#pragma once

#include "arch/mode.h"

void legacy_run(enum mode mode, struct trap_frame *frame);

/* The task that the code was in when it last trapped. */
u16 legacy_task_register(void);
