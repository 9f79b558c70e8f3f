/* Options that the host command has written into a copy of the image. */
#pragma once

/* Empty in the image as it is built. */
const char *baked_options(void);
