/* What the screen shows: progress, and then the verdict by suite with the failures. */
#pragma once

#include "kernel/journal.h"

void dashboard_begin(void);
void dashboard_progress(u64 number, const char *name);
void dashboard_summary(void);

/* Turns the pages of failures for ever. Returns if they fit on one. */
void dashboard_page_on(void);

void dashboard_bail_out(const char *cause);
