/* The built-in processors. */
#pragma once

#include "base.h"

struct profile {
    const char *name;
    const char *what;
    const char *readings;
};

/* Ends with a NULL name. */
extern const struct profile profiles[];
