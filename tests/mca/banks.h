#pragma once

#include "kernel/borrow.h"
#include "kernel/needs.h"
#include "system/mca.h"

/* IA32_MCG_CAP lists banks. */
extern const struct need need_banks;
