/* Single steps on branches (SDM 18.7.5): QEMU gets to see TF only for a branch that will be taken.
 */
#pragma once

#include "step.h"

/* Before the step. Returns whether it has cleared TF. */
bool btf_hide_the_flag(const struct step *step);
void btf_restore_the_flag(const struct step *step);
