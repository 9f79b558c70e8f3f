/* The random states of the explorer. */
#pragma once

#include "tests/vmx/entry/row.h"

/* A valid state, and one that differs from it in several inputs. The seed decides both. */
enum guest_mode explore_draw(u64 seed, struct entry_state *valid, struct entry_state *state);

/* Whether the sandbox can take a state. explore_draw() gives only such, but shrinking may not. */
bool explore_can_launch(const struct entry_state *state);

/* False for an input where a mix of two safe values may not be safe. */
bool explore_can_split(unsigned input);
