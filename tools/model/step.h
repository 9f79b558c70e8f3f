/* One step of the processor, and what it turned out to be. */
#pragma once

#include "instruction.h"

struct step {
    struct instruction instruction;
    struct cpu before;
    bool ran;     /* the instruction, or one iteration of a string instruction */
    bool retired; /* all of it */
    bool taken;   /* it is a branch, and was taken */
    bool mispredicted;
    uint64_t went_to;        /* the offset at which the program goes on */
    bool interrupted;        /* an event was delivered, instead of it or after it */
    uint64_t saved_flags_at; /* then the linear address of the flags that it pushed */
};

enum treatment {
    AS_IT_IS,
    AS_NOP, /* the model gives it its effect */
    AS_GP,
    AS_UD,
};

/* Decodes the next instruction. */
void step_prepare(struct step *step);

/* Takes the step, and tells the units of the PMU. Returns whether the instruction retired. */
bool step_take(struct step *step, enum treatment treatment);
