/* The instructions that the model answers for. */
#pragma once

#include "step.h"

/* Takes a step, of whatever kind. */
void intercept_step(struct step *step);
