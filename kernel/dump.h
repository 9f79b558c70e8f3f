/* The `dump` option: the processor's CPUID leaves and MSRs, as lines of the header. */
#pragma once

void dump_log(void);
