/* The SMRAM of a 440FX whose firmware has its handler behind the video memory. */
#pragma once

void smram_lock(void);

/* Each writes a line to the log: what SMRAM holds, and where an SMI comes in. */
void smram_show(void);
void smram_try(void);
