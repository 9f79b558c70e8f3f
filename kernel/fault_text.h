/* A fault in words. Pure: it also compiles on the host. */
#pragma once

#include "arch/fault.h"
#include "kernel/format.h"

/* "#GP(0x0)", "#UD", "interrupt 0x50" or "no fault". */
struct text fault_text(fault_t fault);
