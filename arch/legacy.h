/*
 * The modes outside IA-32e mode, for mode.c. Every trap there switches back to 64-bit mode, so that
 * the same C handlers and the same watchdog serve all modes.
 */
#pragma once

#include "arch/mode.h"

void legacy_run(enum mode mode, struct trap_frame *frame);

/*
 * Two 32-bit routines for state that a switch of modes would destroy. One is called when paging has
 * come on, and the other before it goes off. They may change EAX and the flags. 0 means none.
 */
void legacy_set_hooks(u32 after_entering, u32 before_leaving);

/* The task that the code was in when it last trapped. */
u16 legacy_task_register(void);
